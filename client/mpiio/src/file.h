/* The files that this library has taken over.
 *
 * The handle of one is a real MPI_File, opened on an empty file in memory and never read. So the MPI
 * library itself keeps its error handler and its Fortran handle. */
#ifndef IOFWD_FILE_H
#define IOFWD_FILE_H

#include <limits.h>
#include <mpi.h>
#include <pthread.h>

#include "errors.h"
#include "link.h"
#include "place.h"

/* Functions that return int return an error class. Positions count the bytes of the view. */

/* Where the standard leaves a choice, ours is that of the library's own I/O: ROMIO's, or else OMPIO's. */
#ifdef MPICH
#define AS_NATIVE(romio, ompio) (romio)
#else
#define AS_NATIVE(romio, ompio) (ompio)
#endif

struct file {
	MPI_File handle;
	struct file *next; /* in the table */

	MPI_Comm comm;
	MPI_Comm causes; /* comm, or MPI_COMM_NULL if a rank has an older library, which shares no causes */
	int rank, ranks, amode;
	bool several_agents;
	struct place place;

	/* lock guards the rest. It is recursive. */
	pthread_mutex_t lock;
	struct link link;
	int told; /* the latest errno whose cause was printed */

	MPI_Offset displacement;
	MPI_Datatype etype, filetype;
	MPI_Count etype_size; /* in the file */
	bool gapless;
	enum representation { NATIVE, INTERNAL, EXTERNAL32, REPRESENTATIONS } representation;
	int64_t position;
	bool atomic;

	bool splitting; /* a split collective call has begun */
	int64_t split_bytes;
};

/* table.c */
struct file *file_find(MPI_File handle);
void file_enter(struct file *f);
void file_remove(struct file *f);

/* agree.c */

/* file_check turns the result of a function of the link into a class, and notes its cause. */
int file_check(struct file *f, int error);
/* file_call makes one call of the agent. Value may be NULL. */
int file_call(struct file *f, struct request request, int64_t *value);
/* file_agree is a barrier. It returns the rank's own class, or else one that another has. */
int file_agree(struct file *f, int class);
/* file_agree_on also fails with mismatch unless all ranks have the same value. */
int file_agree_on(struct file *f, int class, int64_t value, int mismatch);

/* open.c; NOT_OURS leaves the call to the MPI library. These raise their errors themselves. */
enum { NOT_OURS = INT_MIN };
int file_open(MPI_Comm comm, const char *name, int amode, MPI_Info info, MPI_File *handle);
int file_close(struct file *f, MPI_File *handle);
int file_delete(const char *name);

/* view.c */
int file_set_view(struct file *f, MPI_Offset displacement, MPI_Datatype etype, MPI_Datatype filetype, const char *representation);
int file_get_view(struct file *f, MPI_Offset *displacement, MPI_Datatype *etype, MPI_Datatype *filetype, char *representation);
int file_get_type_extent(struct file *f, MPI_Datatype type, MPI_Aint *small, MPI_Count *large);

/* state.c */
int file_get_shared(struct file *f, int64_t *position);
int file_set_shared(struct file *f, int64_t position);
int file_get_size(struct file *f, MPI_Offset *size);
int file_set_size(struct file *f, MPI_Offset size);
int file_preallocate(struct file *f, MPI_Offset size);
int file_sync(struct file *f);
int file_set_atomicity(struct file *f, int flag);
int file_get_info(struct file *f, MPI_Info *info);
int file_seek(struct file *f, bool shared, MPI_Offset offset, int whence);
int file_get_position(struct file *f, bool shared, MPI_Offset *offset);
int file_get_byte_offset(struct file *f, MPI_Offset offset, MPI_Offset *bytes);
/* file_check_random refuses a call that a file for sequential access does not have. */
int file_check_random(const struct file *f);
/* file_position turns an offset in etypes into a position. */
int file_position(const struct file *f, MPI_Offset offset, int64_t *position);

/* access.c */
enum {
	READING = 0, WRITING = 1,
	AT = 2, SHARED = 4, /* or else the individual pointer */
	COLLECTIVE = 8,
};

struct access {
	int kind;
	MPI_Offset offset;
	const void *memory;
	MPI_Count count;
	MPI_Datatype type;
};

int file_access(struct file *f, struct access access, MPI_Status *status);
int file_start(struct file *f, struct access access, MPI_Request *request);
int file_begin(struct file *f, struct access access);
int file_end(struct file *f, MPI_Status *status);

/* entry.c; library returns the MPI library's own function of that name. */
void *library(const char *name);
#define LIBRARY(function) ((__typeof__(&function))library(#function))

#endif
