/* usage: checks CHECK FILE
 *
 * What iofwd promises beyond the standard, and what random.c does not reach. It needs at least two ranks. */
#define _GNU_SOURCE
#include <mpi.h>
#include <signal.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "want.h"

static int exit_status;
static const char *name;

static MPI_File open_file(MPI_Comm comm, int amode)
{
	MPI_File f;
	OK(MPI_File_open(comm, name, amode | MPI_MODE_CREATE, MPI_INFO_NULL, &f));
	return f;
}

/* Ranks that only meet in a barrier see, and overwrite, each other's writes. */
static void barriers(void)
{
	MPI_File f = open_file(WORLD, MPI_MODE_RDWR);
	for (int turn = 0, got; turn < 3 * ranks; turn++) {
		for (int i = 0; i < 100 && turn % ranks == rank; i++)
			OK(MPI_File_write_at(f, (i % 2) << 20, &turn, 1, MPI_INT, IGNORE));
		MPI_Barrier(WORLD);
		if (turn % 3 == 2) {
			OK(MPI_File_read_at(f, (rank % 2) << 20, &got, 1, MPI_INT, IGNORE));
			WANT(got == turn);
			MPI_Barrier(WORLD);
		}
	}
	OK(MPI_File_close(&f));

	f = open_file(WORLD, MPI_MODE_WRONLY);
	for (MPI_Offset turn = 0, size, end = 2 << 20; turn < 2 * ranks; turn++) {
		for (int i = 0; i < 100; i++, end++)
			if (turn / 2 == rank)
				OK(MPI_File_write_at(f, end, "x", 1, MPI_CHAR, IGNORE));
		MPI_Barrier(WORLD);
		OK(MPI_File_get_size(f, &size));
		WANT(size == end);
		MPI_Barrier(WORLD);
	}
	OK(MPI_File_close(&f));
}

/* In atomic mode a read that is larger than the bulk area sees all of a write, or nothing of it. */
static void atomic(void)
{
	enum { COUNT = 3 << 20 };
	static char data[COUNT];
	MPI_Datatype strided;
	MPI_File f = open_file(WORLD, MPI_MODE_RDWR);
	MPI_Type_vector(COUNT / 1024, 1024, 1500, MPI_CHAR, &strided);
	MPI_Type_commit(&strided);
	OK(MPI_File_set_view(f, 0, MPI_CHAR, strided, "native", MPI_INFO_NULL));
	OK(MPI_File_set_atomicity(f, 1));
	for (int i = 0; i < 10; i++) {
		memset(data, 1 + rank + i * ranks, COUNT);
		OK(MPI_File_write_at(f, 0, data, COUNT, MPI_CHAR, IGNORE));
		OK(MPI_File_read_at(f, 0, data, COUNT, MPI_CHAR, IGNORE));
		WANT(memcmp(data, data + 1, COUNT - 1) == 0);
	}
	OK(MPI_File_close(&f));
}

static int handled;

static void handler(MPI_File *f, int *code, ...)
{
	(void)f;
	MPI_Error_class(*code, &handled);
}

static void handles(void)
{
	MPI_Errhandler mine;
	MPI_File f;
	MPI_Info hints;
	MPI_Group group;
	MPI_Datatype etype, filetype;
	MPI_Offset at;
	MPI_Aint extent;
	char value[MPI_MAX_DATAREP_STRING];
	int n;
	MPI_File_create_errhandler(handler, &mine);
	MPI_File_set_errhandler(MPI_FILE_NULL, mine);
	WANT(MPI_File_open(WORLD, name, MPI_MODE_RDWR | MPI_MODE_RDONLY, MPI_INFO_NULL, &f) && handled == MPI_ERR_AMODE && f == MPI_FILE_NULL);

	MPI_Info_create(&hints);
	MPI_Info_set(hints, "striping_unit", "65536");
	MPI_Info_set(hints, "cb_nodes", "1");
	OK(MPI_File_open(WORLD, name, MPI_MODE_WRONLY | MPI_MODE_CREATE | MPI_MODE_SEQUENTIAL, hints, &f));
	WANT(MPI_File_set_view(f, MPI_DISPLACEMENT_CURRENT, MPI_INT, MPI_INT, "martian", MPI_INFO_NULL) && handled == MPI_ERR_UNSUPPORTED_DATAREP);
	OK(MPI_File_write_ordered(MPI_File_f2c(MPI_File_c2f(f)), "abcd", 4, MPI_CHAR, IGNORE));
	OK(MPI_File_set_view(f, MPI_DISPLACEMENT_CURRENT, MPI_SHORT_INT, MPI_SHORT_INT, "internal", MPI_INFO_NULL));
	OK(MPI_File_get_view(f, &at, &etype, &filetype, value));
	WANT(at == 4 * ranks && etype == MPI_SHORT_INT && filetype == MPI_SHORT_INT && !strcmp(value, "internal"));
	OK(MPI_File_get_type_extent(f, MPI_DOUBLE, &extent));
	OK(MPI_File_get_amode(f, &n));
	WANT(extent == 8 && n & MPI_MODE_SEQUENTIAL);
	OK(MPI_File_get_group(f, &group));
	WANT(!MPI_Group_size(group, &n) && n == ranks);
	OK(MPI_File_get_info(f, &hints));
	WANT(!MPI_Info_get(hints, "striping_unit", 20, value, &n) && n && !strcmp(value, "65536"));
	WANT(!MPI_Info_get(hints, "cb_nodes", 20, value, &n) && n && !strcmp(value, "1"));
	OK(MPI_File_close(&f));
	WANT(f == MPI_FILE_NULL);
	if (rank == 0)
		OK(MPI_File_delete(name, MPI_INFO_NULL));
	MPI_Barrier(WORLD);
}

static void odd_types(void)
{
	static int data[8] = {1, 2, 3, 4, 5, 6, 7, 8}, got[8];
	MPI_Datatype absolute, twice, pairs;
	MPI_Status status;
	MPI_Aint address;
	MPI_File f = open_file(WORLD, MPI_MODE_RDWR);
	int n;
	MPI_Get_address(data, &address);
	MPI_Type_create_hindexed_block(1, 1, &address, MPI_INT, &absolute);
	MPI_Type_commit(&absolute);
	OK(MPI_File_write_at_all(f, 0, MPI_BOTTOM, rank ? 0 : 7, absolute, IGNORE));

	/* The file ends within an element of memory. */
	MPI_Type_vector(2, 1, 2, MPI_INT, &pairs);
	MPI_Type_commit(&pairs);
	OK(MPI_File_read_at(f, 4 * sizeof(int), got, 2, pairs, &status));
	WANT(!MPI_Get_elements(&status, MPI_INT, &n) && n == 3 && !memcmp(got, (int[]){5, 0, 6, 7, 0, 0}, 6 * sizeof(int)));
#if MPI_VERSION >= 4
	MPI_Datatype large;
	MPI_Type_create_subarray_c(1, (MPI_Count[]){4}, (MPI_Count[]){2}, (MPI_Count[]){1}, MPI_ORDER_C, MPI_INT, &large);
	MPI_Type_commit(&large);
	OK(MPI_File_set_view(f, 0, MPI_INT, large, "native", MPI_INFO_NULL));
	OK(MPI_File_read_all_c(f, got, 4, MPI_INT, IGNORE));
	WANT(!memcmp(got, (int[]){2, 3, 6, 7}, 4 * sizeof(int)));
#endif
	OK(MPI_File_close(&f));

	/* A view for reading may have a byte twice. */
	OK(MPI_File_open(WORLD, name, MPI_MODE_RDONLY, MPI_INFO_NULL, &f));
	MPI_Type_create_indexed_block(2, 2, (int[]){0, 1}, MPI_INT, &twice);
	MPI_Type_commit(&twice);
	OK(MPI_File_set_view(f, 0, MPI_INT, twice, "native", MPI_INFO_NULL));
	OK(MPI_File_read(f, got, 8, MPI_INT, IGNORE));
	WANT(!memcmp(got, (int[]){1, 2, 2, 3, 4, 5, 5, 6}, sizeof got));
	OK(MPI_File_close(&f));
}

/* A count above 2^31, in a file that is all one hole. */
static void large_count(void)
{
#if MPI_VERSION >= 4
	const MPI_Count size = (1LL << 31) + 5;
	MPI_Status status;
	MPI_Count got;
	MPI_File f = open_file(WORLD, MPI_MODE_RDWR | MPI_MODE_DELETE_ON_CLOSE);
	OK(MPI_File_set_size(f, size - 1));
	if (rank == 0) {
		char *data = malloc((size_t)size + 1);
		OK(MPI_File_write_at_c(f, size - 1, "z", 1, MPI_CHAR, IGNORE));
		OK(MPI_File_read_c(f, data, size + 1, MPI_CHAR, &status));
		WANT(!MPI_Get_count_c(&status, MPI_CHAR, &got) && got == size && data[size - 1] == 'z');
	}
	OK(MPI_File_close(&f));
#endif
}

enum { RECORD = 1024 };

/* interleave has the ranks write records in turn. Each word is its own number, from 1. */
static int interleave(MPI_File f, long from, long to)
{
	uint64_t record[RECORD / 8];
	int error = MPI_SUCCESS;
	for (long i = from + rank; i < to && !error; i += ranks) {
		for (size_t k = 0; k < RECORD / 8; k++)
			record[k] = (uint64_t)i * (RECORD / 8) + k + 1;
		error = MPI_File_write_at(f, i * RECORD, record, RECORD, MPI_BYTE, IGNORE);
	}
	return error;
}

/* paused writes half of 24 MiB, says so, and writes the rest when a file named in GO exists. */
static void paused(void)
{
	MPI_File f = open_file(WORLD, MPI_MODE_WRONLY);
	int error = interleave(f, 0, 12 << 10), class;
	MPI_Barrier(WORLD);
	fprintf(stderr, "rank %d has paused\n", rank);
	while (access(getenv("GO"), F_OK))
		usleep(2000);
	error |= interleave(f, 12 << 10, 24 << 10);
	MPI_Error_class(MPI_File_close(&f), &class);
	fprintf(stderr, "rank %d: %s\n", rank, class == MPI_ERR_IO ? "MPI_ERR_IO" : class || error ? "another error" : "stored");
}

static void unclosed(void)
{
	OK(interleave(open_file(WORLD, MPI_MODE_WRONLY), 0, 3 << 10));
}

static void closed(void)
{
	MPI_File f = open_file(WORLD, MPI_MODE_WRONLY);
	interleave(f, 0, 3 << 10);
	exit_status = MPI_File_close(&f) != MPI_SUCCESS;
}

/* One element of more than 2 GiB is the way to move that much before MPI 4. */
static void large_type(void)
{
	MPI_Datatype blocks, all;
	MPI_File f = open_file(WORLD, MPI_MODE_RDWR);
	char *data = malloc((2049UL << 20) + 5);
	MPI_Type_vector(2049, 1 << 20, 1 << 20, MPI_BYTE, &blocks);
	MPI_Type_create_struct(2, (int[]){1, 5}, (MPI_Aint[]){0, 2049L << 20}, (MPI_Datatype[]){blocks, MPI_BYTE}, &all);
	MPI_Type_commit(&all);
	OK(MPI_File_write_at(f, 0, "large", 5, MPI_CHAR, IGNORE));
	OK(MPI_File_read_at(f, 0, data, 1, all, IGNORE));
	WANT(!memcmp(data, "large", 5));
	OK(MPI_File_close(&f));
	free(data);
}

static void crash(void)
{
	MPI_File f = open_file(WORLD, MPI_MODE_WRONLY);
	OK(interleave(f, 0, 3 << 10));
	MPI_Barrier(WORLD);
	if (rank == 0)
		raise(SIGKILL);
	MPI_File_close(&f);
}

/* speed prints the seconds from open to close for as many KiB as RECORDS says. */
static void speed(void)
{
	MPI_Barrier(WORLD);
	double began = MPI_Wtime();
	MPI_File f = open_file(WORLD, MPI_MODE_WRONLY);
	OK(interleave(f, 0, atol(getenv("RECORDS"))));
	OK(MPI_File_sync(f));
	OK(MPI_File_close(&f));
	MPI_Barrier(WORLD);
	if (rank == 0)
		printf("%f\n", MPI_Wtime() - began);
}

/* Each rank writes its own part of a file in records of 1 MiB, and closes it without a sync. */
static void checkpoint(void)
{
	static char data[1 << 20];
	MPI_Offset records = atol(getenv("RECORDS")) / ranks;
	memset(data, 1, sizeof data);
	MPI_Barrier(WORLD);
	double began = MPI_Wtime();
	MPI_File f = open_file(WORLD, MPI_MODE_WRONLY);
	for (MPI_Offset i = 0; i < records; i++)
		OK(MPI_File_write_at(f, (rank * records + i) << 20, data, sizeof data, MPI_CHAR, IGNORE));
	OK(MPI_File_close(&f));
	MPI_Barrier(WORLD);
	if (rank == 0)
		printf("%f\n", MPI_Wtime() - began);
}

int main(int argc, char **argv)
{
	const struct {
		const char *name;
		void (*run)(void);
	} checks[] = {
		{"barriers", barriers}, {"atomic", atomic}, {"handles", handles}, {"odd-types", odd_types}, {"large-count", large_count},
		{"paused", paused}, {"unclosed", unclosed}, {"crash", crash}, {"speed", speed},
		{"closed", closed}, {"large-type", large_type}, {"checkpoint", checkpoint},
	};
	int ran = 0;
	MPI_Init(&argc, &argv);
	MPI_Comm_rank(WORLD, &rank);
	MPI_Comm_size(WORLD, &ranks);
	for (int arg = 1; arg + 1 < argc; arg += 2)
		for (size_t i = 0; i < sizeof checks / sizeof *checks; i++)
			if (!strcmp(argv[arg], checks[i].name)) {
				name = argv[arg + 1];
				checks[i].run();
				ran++;
			}
	WANT(ran > 0 && 2 * ran + 1 == argc);
	MPI_Finalize();
	if (rank == 0 && getenv("LINGER"))
		sleep((unsigned)atoi(getenv("LINGER")));
	return exit_status;
}
