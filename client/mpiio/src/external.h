/* The data representation external32: big-endian, without padding, and with sizes that are the same on
 * every machine. MPI_Pack_external cannot serve, since MPICH and Open MPI disagree on those sizes. */
#ifndef IOFWD_EXTERNAL_H
#define IOFWD_EXTERNAL_H

#include "datatype.h"

/* Functions that return int return an error class. */

/* A run is so many numbers of one kind, with the bytes that each has in memory and in the file. */
struct run {
	enum { UNSIGNED, SIGNED, LONG_DOUBLE } kind; /* IEEE numbers are turned round like unsigned ones */
	int native, external;
	int64_t count;
};

/* A signature lists the numbers of a type. The type may be many repeats of it. */
struct signature {
	struct run *runs;
	size_t count, room;
	int64_t native, external; /* the bytes of all runs */
};

/* signature.c; the caller of signature_of frees signature->runs, after a failure too. */
int signature_of(MPI_Datatype type, struct signature *signature);

/* layout.c; external_layout returns a type of bytes that lie as type's do in the file. The caller drops it. */
int external_layout(MPI_Datatype type, MPI_Datatype *layout);

/* external.c */

/* A conversion stands between the program's memory and the file. */
struct conversion {
	struct buffer memory;
	struct signature signature;
};

/* external_wrap makes b stand for its bytes in external32. The caller frees c->signature.runs. */
int external_wrap(struct buffer *b, struct conversion *c);
/* These are buffer_pack and buffer_unpack for such a buffer. */
int external_pack(const struct conversion *c, int64_t offset, void *to, int64_t length, MPI_Comm comm);
int external_unpack(const struct conversion *c, int64_t offset, const void *from, int64_t length, MPI_Comm comm);
/* external_in_memory returns how many bytes of memory the whole numbers in the first length bytes take. */
int64_t external_in_memory(const struct conversion *c, int64_t length);

#endif
