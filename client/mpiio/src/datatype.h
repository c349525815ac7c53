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

/* These are the constructors, as client/agent/datatype.go numbers them. */
enum { NAMED, SAME, CONTIGUOUS, VECTOR, HVECTOR, INDEXED, HINDEXED, INDEXED_BLOCK, HINDEXED_BLOCK, STRUCT, SUBARRAY, DARRAY, UNKNOWN };

/* A recipe is the call that made a type. */
struct recipe {
	int combiner, mpi_combiner;
	struct words arguments; /* in the order of the C binding, without the types */
	MPI_Count n_types;
	MPI_Datatype *types;
};

/* recipe_of fills in a recipe, which must then be freed, after a failure too. */
int recipe_of(MPI_Datatype type, struct recipe *recipe);
void recipe_free(struct recipe *recipe);

/* type_describe appends what client/agent/datatype.go reads. The caller frees words->at. */
int type_describe(MPI_Datatype type, struct words *words);

bool type_is_predefined(MPI_Datatype type);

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
	const struct conversion *conversion; /* if it is set, size and bytes count those of external32 */
};

int buffer_init(struct buffer *buffer, const void *memory, MPI_Count count, MPI_Datatype type);

/* These copy the bytes from offset on. Offset, and length for packing, must be whole elements
 * unless the buffer is contiguous. */
int buffer_pack(const struct buffer *buffer, int64_t offset, void *to, int64_t length, MPI_Comm comm);
int buffer_unpack(const struct buffer *buffer, int64_t offset, const void *from, int64_t length, MPI_Comm comm);

#endif
