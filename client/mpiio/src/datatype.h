/* MPI's datatypes: how they are told to the agent, and how memory is read and written through them. */
#ifndef IOFWD_DATATYPE_H
#define IOFWD_DATATYPE_H

#include <mpi.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* Functions that return int return an error class. */

struct words {
	int64_t *at;
	size_t count, room;
	bool failed; /* for want of memory */
};

/* type_describe appends what client/agent/datatype.go reads. The caller frees words->at. */
int type_describe(MPI_Datatype type, struct words *words);

/* type_keep returns a type that outlives the caller's, and type_drop ends it. */
MPI_Datatype type_keep(MPI_Datatype type);
void type_drop(MPI_Datatype *type);

/* A buffer is the memory of a read or write. */
struct buffer {
	char *start;
	MPI_Datatype type;
	MPI_Count size, extent; /* of one element */
	int64_t bytes;
	bool contiguous; /* its bytes lie in order from start on, so they can be cut anywhere */
};

int buffer_init(struct buffer *buffer, const void *memory, MPI_Count count, MPI_Datatype type);

/* These copy the bytes from offset on. Offset, and length for packing, must be whole elements
 * unless the buffer is contiguous. */
int buffer_pack(const struct buffer *buffer, int64_t offset, void *to, int64_t length, MPI_Comm comm);
int buffer_unpack(const struct buffer *buffer, int64_t offset, const void *from, int64_t length, MPI_Comm comm);

#endif
