/* Opening, closing and deleting. */
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/random.h>
#include <sys/stat.h>
#include <unistd.h>

#include "datatype.h"
#include "file.h"

enum { SEAT = 96, HINTS = 2048 };

/* Setup is what rank 0 decides for all. */
struct setup {
	int64_t token;
	char hints[HINTS];
};

static struct file *new_file(void)
{
	struct file *f = calloc(1, sizeof *f);
	if (f) {
		f->handle = MPI_FILE_NULL;
		f->comm = f->causes = MPI_COMM_NULL;
		f->link.socket = -1;
		f->etype = f->filetype = MPI_BYTE;
		f->etype_size = 1;
		f->gapless = true;
		f->lock = (pthread_mutex_t)PTHREAD_RECURSIVE_MUTEX_INITIALIZER_NP;
	}
	return f;
}

static void free_file(struct file *f)
{
	if (!f)
		return;
	link_close(&f->link);
	type_drop(&f->etype);
	type_drop(&f->filetype);
	if (f->comm != MPI_COMM_NULL)
		PMPI_Comm_free(&f->comm);
	if (f->handle != MPI_FILE_NULL)
		LIBRARY(PMPI_File_close)(&f->handle);
	pthread_mutex_destroy(&f->lock);
	free(f);
}

static int make_handle(struct file *f)
{
	char name[32];
	int fd = memfd_create("iofwd-handle", MFD_CLOEXEC), error = fd < 0;
	snprintf(name, sizeof name, "/proc/self/fd/%d", fd);
	if (!error) {
		error = LIBRARY(PMPI_File_open)(MPI_COMM_SELF, name, MPI_MODE_RDONLY, MPI_INFO_NULL, &f->handle);
		close(fd);
	}
#ifdef MPICH /* it counts no reference to the error handler that a new file inherits, but takes one off at the close */
	MPI_Errhandler inherited;
	if (!error)
		PMPI_File_get_errhandler(f->handle, &inherited);
#endif
	if (!error)
		return MPI_SUCCESS;
	f->handle = MPI_FILE_NULL;
	return file_check(f, link_fail(&f->link, EIO, "cannot make a handle: too many files are open, or /proc is missing"));
}

/* give_up reports an error to the handler for calls without a file, and frees f. */
static int give_up(struct file *f, int class)
{
#ifdef MPICH
	int code = file_raise(MPI_FILE_NULL, class);
#else /* others call no handler for MPI_FILE_NULL, but a new handle has the same */
	int code = class;
	if (f && class && (f->handle != MPI_FILE_NULL || !make_handle(f)))
		code = file_raise(f->handle, class);
#endif
	free_file(f);
	return code;
}

/* reach connects to the agent of a name. A file under a mount can do without. */
static int reach(struct file *f, const char *name)
{
	static atomic_flag warned = ATOMIC_FLAG_INIT;
	if (!place_find(name, &f->place))
		return NOT_OURS;
	if (!f->place.path[0])
		return fail(MPI_ERR_BAD_FILE, "the name is longer than %d bytes", PATH_MAX);
	if (pnetcdf_asked_about(name))
		return file_check(f, link_fail(&f->link, EOPNOTSUPP, "%s", PNETCDF_REFUSAL));
	if (!f->place.agent[0])
		return file_check(f, link_fail(&f->link, EIO, "a name that begins with iofwd: needs a key and an I/O node; give cnclient run the flag --ion"));
	int error = link_connect(&f->link, f->place.agent, f->place.owner);
	if (!error || f->place.prefixed)
		return file_check(f, error);
	if (!atomic_flag_test_and_set(&warned))
		fprintf(stderr, "iofwd: MPI-IO goes the slower way, through the mount: %s\n", f->link.text);
	return NOT_OURS;
}

static int check_mode(int amode)
{
	int access = amode & (MPI_MODE_RDONLY | MPI_MODE_WRONLY | MPI_MODE_RDWR);
	if (access != MPI_MODE_RDONLY && access != MPI_MODE_WRONLY && access != MPI_MODE_RDWR)
		return fail(MPI_ERR_AMODE, "the mode needs exactly one of MPI_MODE_RDONLY, MPI_MODE_WRONLY and MPI_MODE_RDWR");
	if (access == MPI_MODE_RDONLY && amode & (MPI_MODE_CREATE | MPI_MODE_EXCL))
		return fail(MPI_ERR_AMODE, "MPI_MODE_RDONLY does not go with MPI_MODE_CREATE or MPI_MODE_EXCL");
	if (access == MPI_MODE_RDWR && amode & MPI_MODE_SEQUENTIAL)
		return fail(MPI_ERR_AMODE, "MPI_MODE_RDWR does not go with MPI_MODE_SEQUENTIAL");
	return MPI_SUCCESS;
}

static int open_flags(int amode)
{
	int flags = amode & MPI_MODE_RDWR ? O_RDWR : amode & MPI_MODE_WRONLY ? O_WRONLY : O_RDONLY;
	return amode & MPI_MODE_CREATE ? flags | O_CREAT | (amode & MPI_MODE_EXCL ? O_EXCL : 0) : flags;
}

/*
 * creation_mode returns a new file's permissions, and 16 bits higher those that the umask has taken. It reads
 * the umask without changing it, which other threads would notice.
 */
static int creation_mode(void)
{
	unsigned mask = 022;
	char line[256];
	FILE *status = fopen("/proc/self/status", "re");
	while (status && fgets(line, sizeof line, status) && sscanf(line, "Umask: %o", &mask) != 1)
		continue;
	if (status)
		fclose(status);
	return (int)((0666 & ~mask) | (0666 & mask) << 16);
}

/* collect_hints writes lines of KEY=VALUE: the program's, and then those of IOFWD_HINTS. */
static void collect_hints(MPI_Info info, char *hints)
{
	const char *given = getenv("IOFWD_HINTS");
	int keys = 0, found, n = 0;
	if (info != MPI_INFO_NULL)
		PMPI_Info_get_nkeys(info, &keys);
	for (int i = 0; i < keys && n < HINTS / 2; i++) {
		char key[MPI_MAX_INFO_KEY + 1], value[MPI_MAX_INFO_VAL + 1];
		PMPI_Info_get_nthkey(info, i, key);
		PMPI_Info_get(info, key, MPI_MAX_INFO_VAL, value, &found);
		if (!strcmp(key, "cb_nodes") || !strcmp(key, "striping_unit") || !strncmp(key, "iofwd_", 6))
			n += snprintf(hints + n, HINTS - (size_t)n, "%.64s=%.64s\n", key, value);
	}
	snprintf(hints + n, HINTS - (size_t)n, "%s", given ? given : "");
	for (char *comma = hints + n; (comma = strchr(comma, ','));)
		*comma = '\n';
}

/* describe puts the path, the hints and each rank's seat into the bulk area. Its agent sorts out the members. */
static int describe(struct file *f, const struct setup *setup, int64_t *length)
{
	char own[SEAT] = "", *seats = calloc((size_t)f->ranks, SEAT);
	int class = seats ? file_check(f, link_reserve(&f->link, sizeof f->place.path + HINTS + (size_t)f->ranks * SEAT)) : MPI_ERR_NO_MEM;
	if (!class && f->several_agents && !(class = file_call(f, (struct request){OP_SEAT, {setup->token}}, NULL)))
		snprintf(own, sizeof own, "%.*s", SEAT - 1, f->link.text);
	if (!(class = file_agree(f, class))) {
		if (f->several_agents)
			PMPI_Allgather(own, SEAT, MPI_CHAR, seats, SEAT, MPI_CHAR, f->comm);
		char *end = stpcpy(stpcpy(f->link.bulk, f->place.path) + 1, setup->hints) + 1;
		for (int rank = 0; rank < f->ranks; rank++)
			end = stpcpy(end, seats + (size_t)rank * SEAT) + 1;
		*length = end - f->link.bulk;
	}
	free(seats);
	return class;
}

static int open_together(struct file *f, MPI_Info info)
{
	struct setup setup = {0};
	int64_t agent = f->link.value, length = 0;
	int class = check_mode(f->amode);
	if (!class)
		class = make_handle(f);
	if (!class && f->rank == 0 && getrandom(&setup.token, sizeof setup.token, 0) < 0)
		class = fail(MPI_ERR_OTHER, "cannot draw a random number: %m");
	if ((class = file_agree_on(f, class, f->amode, MPI_ERR_NOT_SAME)))
		return class;
	if (f->rank == 0)
		collect_hints(info, setup.hints);
	PMPI_Bcast(&setup, sizeof setup, MPI_BYTE, 0, f->comm);
	f->several_agents = file_agree_on(f, MPI_SUCCESS, agent, MPI_ERR_NOT_SAME);
	if ((class = describe(f, &setup, &length)))
		return class;

	struct request open = {OP_OPEN, {setup.token, open_flags(f->amode), creation_mode(), length}};
	class = file_check(f, link_open(&f->link, open, !(f->amode & MPI_MODE_RDONLY)));
	if (!class && f->amode & MPI_MODE_APPEND)
		class = file_call(f, (struct request){.op = OP_SIZE}, &f->position);
	if (!class && f->position && f->rank == 0)
		class = file_call(f, (struct request){OP_POINTER, {f->position, 1}}, NULL);
	return file_agree(f, class);
}

int file_open(MPI_Comm comm, const char *name, int amode, MPI_Info info, MPI_File *handle)
{
	int between_groups;
	if (comm == MPI_COMM_NULL || !name || !handle || PMPI_Comm_test_inter(comm, &between_groups) || between_groups)
		return NOT_OURS; /* and the library's to refuse */
	struct file *f = new_file();
	if (f)
		PMPI_Comm_rank(comm, &f->rank);
	int class = f ? reach(f, name) : MPI_ERR_NO_MEM;

	/* All must go the same way, though one node may lack the mount. In the second place, an older
	 * library has 0 where this one has -1. */
	int any[] = {class == NOT_OURS ? MPI_SUCCESS : class, class == NOT_OURS ? 1 : -1, f && f->place.prefixed};
	PMPI_Allreduce(MPI_IN_PLACE, any, 3, MPI_INT, MPI_MAX, comm);
	bool elsewhere = any[1] > 0, all_share_causes = any[1] < 0;
	if (!any[0] && elsewhere && !any[2]) {
		free_file(f);
		return NOT_OURS;
	}
	*handle = MPI_FILE_NULL;
	if (any[0])
		return give_up(f, cause_share(all_share_causes ? comm : MPI_COMM_NULL, class == NOT_OURS ? MPI_SUCCESS : class, any[0]));
	if (elsewhere)
		return give_up(f, fail(MPI_ERR_NOT_SAME, "the name begins with iofwd: on some ranks only"));

	f->amode = amode;
	if (PMPI_Comm_dup(comm, &f->comm)) {
		f->comm = MPI_COMM_NULL;
		return give_up(f, fail(MPI_ERR_OTHER, "cannot duplicate the communicator"));
	}
	f->causes = all_share_causes ? f->comm : MPI_COMM_NULL;
	PMPI_Comm_set_errhandler(f->comm, MPI_ERRORS_RETURN);
	PMPI_Comm_size(comm, &f->ranks);
	if ((class = open_together(f, info)))
		return give_up(f, class);
	file_enter(f);
	*handle = f->handle;
	return MPI_SUCCESS;
}

static int delete_here(struct file *f)
{
	size_t length = strlen(f->place.path);
	int class = file_check(f, link_reserve(&f->link, length));
	if (class)
		return class;
	memcpy(f->link.bulk, f->place.path, length);
	return file_call(f, (struct request){OP_DELETE, {(int64_t)length}}, NULL);
}

int file_close(struct file *f, MPI_File *handle)
{
	/* Ranks meet in MPI first: while one waits in its agent, it does not help others' messages along. */
	file_agree(f, MPI_SUCCESS);
	int class = file_agree(f, file_call(f, (struct request){.op = OP_CLOSE}, NULL));
	if (f->amode & MPI_MODE_DELETE_ON_CLOSE) {
		int deleted = file_agree(f, f->rank == 0 ? delete_here(f) : MPI_SUCCESS);
		class = class ? class : deleted;
	}
	int code = file_raise(f->handle, class);
	file_remove(f);
	free_file(f);
	*handle = MPI_FILE_NULL;
	return code;
}

int file_delete(const char *name)
{
	struct place place;
	if (!name || !place_find(name, &place) || !place.prefixed) /* a mount removes as well as its agent would */
		return NOT_OURS;
	struct file *f = new_file();
	int class = f ? reach(f, name) : MPI_ERR_NO_MEM;
	return give_up(f, class ? class : delete_here(f));
}
