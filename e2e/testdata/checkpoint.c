/* usage: checkpoint RESULTS CHECKPOINT ENDING
 *
 * A simulation in outline. It writes 3 MiB of results, each word its own number, and then ends:
 *
 *   finish  by closing them
 *   signal  by waiting for SIGTERM or SIGUSR1, writing a checkpoint of the same bytes, and closing both
 *   abort   by MPI_Abort with the results still open
 */
#include <fcntl.h>
#include <mpi.h>
#include <signal.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

enum { RECORDS = 3 << 10, WORDS = 128 };

static int rank, ranks;
static volatile sig_atomic_t signals;

static void count(int number)
{
	(void)number;
	signals++;
}

static MPI_File write_records(const char *name)
{
	MPI_File f;
	uint64_t record[WORDS];
	MPI_File_open(MPI_COMM_WORLD, name, MPI_MODE_CREATE | MPI_MODE_WRONLY, MPI_INFO_NULL, &f);
	for (int i = rank; i < RECORDS; i += ranks) {
		for (int k = 0; k < WORDS; k++)
			record[k] = (uint64_t)i * WORDS + (uint64_t)k + 1;
		MPI_File_write_at(f, i * (MPI_Offset)sizeof record, record, WORDS, MPI_UINT64_T, MPI_STATUS_IGNORE);
	}
	return f;
}

/*
 * Over TCP, MPICH 4.0 can hang in MPI_Finalize if one rank gets there while another is still in an MPI
 * call. So the ranks of a Slurm job meet first, by way of files beside the program.
 */
static void meet_outside_mpi(const char *program)
{
	const char *job = getenv("SLURM_JOB_ID");
	for (int i = 0; job && i < ranks; i++) {
		char mark[4096];
		snprintf(mark, sizeof mark, "%s.%s.%d", program, job, (rank + i) % ranks);
		if (i == 0)
			close(creat(mark, 0644));
		while (access(mark, F_OK))
			usleep(1000);
	}
}

int main(int argc, char **argv)
{
	MPI_Init(&argc, &argv);
	MPI_Comm_rank(MPI_COMM_WORLD, &rank);
	MPI_Comm_size(MPI_COMM_WORLD, &ranks);
	MPI_File_set_errhandler(MPI_FILE_NULL, MPI_ERRORS_ARE_FATAL);
	signal(SIGTERM, count);
	signal(SIGUSR1, count);

	MPI_File results = write_records(argv[1]);
	MPI_Barrier(MPI_COMM_WORLD);
	if (!strcmp(argv[3], "abort"))
		MPI_Abort(MPI_COMM_WORLD, 3);
	if (!strcmp(argv[3], "signal")) {
		fprintf(stderr, "rank %d waits\n", rank);
		for (int after = 0; after < 60; after += signals > 0) /* long enough for a second copy to come */
			usleep(10000);
		MPI_File checkpoint = write_records(argv[2]);
		MPI_File_close(&checkpoint);
	}
	MPI_File_close(&results);
	fprintf(stderr, "rank %d has ended after %d signals\n", rank, (int)signals);
	meet_outside_mpi(argv[0]);
	return MPI_Finalize();
}
