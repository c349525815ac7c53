#include "datatype.h"

#include <limits.h>
#include <stdlib.h>
#include <string.h>

#include "errors.h"

/* Contents is how a type was made. */
struct contents {
	int combiner, mpi_combiner;
	MPI_Count n_ints, n_addresses, n_counts, n_types;
	int *ints;
	MPI_Aint *addresses;
	MPI_Count *counts;
	MPI_Datatype *types;
};

static int translate(int combiner)
{
	switch (combiner) {
	case MPI_COMBINER_NAMED:
	case MPI_COMBINER_F90_REAL:
	case MPI_COMBINER_F90_COMPLEX:
	case MPI_COMBINER_F90_INTEGER: return NAMED;
	case MPI_COMBINER_DUP:
	case MPI_COMBINER_RESIZED: return SAME;
	case MPI_COMBINER_CONTIGUOUS: return CONTIGUOUS;
	case MPI_COMBINER_VECTOR: return VECTOR;
	case MPI_COMBINER_HVECTOR: return HVECTOR;
	case MPI_COMBINER_INDEXED: return INDEXED;
	case MPI_COMBINER_HINDEXED: return HINDEXED;
	case MPI_COMBINER_INDEXED_BLOCK: return INDEXED_BLOCK;
	case MPI_COMBINER_HINDEXED_BLOCK: return HINDEXED_BLOCK;
	case MPI_COMBINER_STRUCT: return STRUCT;
	case MPI_COMBINER_SUBARRAY: return SUBARRAY;
	case MPI_COMBINER_DARRAY: return DARRAY;
#ifdef MPICH
	case MPI_COMBINER_HVECTOR_INTEGER: return HVECTOR;
	case MPI_COMBINER_HINDEXED_INTEGER: return HINDEXED;
	case MPI_COMBINER_STRUCT_INTEGER: return STRUCT;
#endif
	}
	return UNKNOWN;
}

static struct contents envelope(MPI_Datatype type)
{
	struct contents c = {0};
#if MPI_VERSION >= 4
	PMPI_Type_get_envelope_c(type, &c.n_ints, &c.n_addresses, &c.n_counts, &c.n_types, &c.mpi_combiner);
#else
	int ints, addresses, types;
	PMPI_Type_get_envelope(type, &ints, &addresses, &types, &c.mpi_combiner);
	c.n_ints = ints, c.n_addresses = addresses, c.n_types = types;
#endif
	c.combiner = translate(c.mpi_combiner);
	return c;
}

static void release(struct contents *c)
{
	for (MPI_Count i = 0; i < c->n_types; i++)
		type_drop(&c->types[i]);
	free(c->ints);
	free(c->addresses);
	free(c->counts);
	free(c->types);
}

/* fetch fills in an envelope, which must then be released. */
static bool fetch(MPI_Datatype type, struct contents *c)
{
	c->ints = calloc((size_t)c->n_ints + 1, sizeof *c->ints);
	c->addresses = calloc((size_t)c->n_addresses + 1, sizeof *c->addresses);
	c->counts = calloc((size_t)c->n_counts + 1, sizeof *c->counts);
	c->types = calloc((size_t)c->n_types + 1, sizeof *c->types);
	if (!c->ints || !c->addresses || !c->counts || !c->types) {
		c->n_types = 0;
		return false;
	}
#if MPI_VERSION >= 4
	PMPI_Type_get_contents_c(type, c->n_ints, c->n_addresses, c->n_counts, c->n_types, c->ints, c->addresses, c->counts, c->types);
#else
	PMPI_Type_get_contents(type, (int)c->n_ints, (int)c->n_addresses, (int)c->n_types, c->ints, c->addresses, c->types);
#endif
	return true;
}

bool type_is_predefined(MPI_Datatype type)
{
	return envelope(type).combiner == NAMED;
}

MPI_Datatype type_keep(MPI_Datatype type)
{
	if (!type_is_predefined(type)) {
		PMPI_Type_dup(type, &type);
		PMPI_Type_commit(&type);
	}
	return type;
}

void type_drop(MPI_Datatype *type)
{
	if (!type_is_predefined(*type))
		PMPI_Type_free(type);
}

static void put(struct words *w, int64_t word)
{
	if (w->count == w->room && !w->failed) {
		int64_t *larger = realloc(w->at, (w->room = 2 * w->room + 64) * sizeof *larger);
		w->failed = !larger;
		w->at = larger ? larger : w->at;
	}
	if (!w->failed)
		w->at[w->count++] = word;
}

/* translate_constants replaces the MPI library's constants among the arguments by the agent's. */
static void translate_constants(struct contents *c)
{
	if (c->combiner == SUBARRAY || c->combiner == DARRAY)
		c->ints[c->n_ints - 1] = c->ints[c->n_ints - 1] == MPI_ORDER_FORTRAN;
	if (c->combiner == DARRAY) {
		int dims = c->ints[2], *distributions = &c->ints[c->n_ints - 1 - 3 * dims], *blocks = distributions + dims;
		for (int i = 0; i < dims; i++)
			if (distributions[i] == MPI_DISTRIBUTE_NONE || blocks[i] == MPI_DISTRIBUTE_DFLT_DARG)
				blocks[i] = distributions[i] == MPI_DISTRIBUTE_CYCLIC;
	}
}

/* put_arguments restores the order of the constructor's arguments, which MPI sorts by their types. */
static void put_arguments(struct words *w, const struct contents *c)
{
	MPI_Count leading = c->combiner == SUBARRAY ? 1 : c->combiner == DARRAY ? 3 : c->n_ints;
	for (MPI_Count i = 0; i < leading; i++)
		put(w, c->ints[i]);
	for (MPI_Count i = 0; i < c->n_addresses; i++)
		put(w, c->addresses[i]);
	for (MPI_Count i = 0; i < c->n_counts; i++)
		put(w, c->counts[i]);
	for (MPI_Count i = leading; i < c->n_ints; i++)
		put(w, c->ints[i]);
}

static int fail_unknown(void)
{
	return fail(MPI_ERR_TYPE, "a datatype was made by a constructor that iofwd does not know");
}

static int fail_memory(void)
{
	return fail(MPI_ERR_NO_MEM, "there is no memory to take a datatype apart");
}

int recipe_of(MPI_Datatype type, struct recipe *r)
{
	struct contents c = envelope(type);
	*r = (struct recipe){.combiner = c.combiner, .mpi_combiner = c.mpi_combiner};
	if (c.combiner == NAMED || c.combiner == UNKNOWN)
		return c.combiner == NAMED ? MPI_SUCCESS : fail_unknown();
	bool fetched = fetch(type, &c);
	if (fetched)
		put_arguments(&r->arguments, &c);
	r->n_types = c.n_types, r->types = c.types;
	c.n_types = 0, c.types = NULL;
	release(&c);
	return fetched && !r->arguments.failed ? MPI_SUCCESS : fail_memory();
}

void recipe_free(struct recipe *r)
{
	release(&(struct contents){.n_types = r->n_types, .types = r->types});
	free(r->arguments.at);
}

int type_describe(MPI_Datatype type, struct words *w)
{
	MPI_Count size, lower, extent, true_lower, true_extent;
	PMPI_Type_size_x(type, &size);
	PMPI_Type_get_extent_x(type, &lower, &extent);
	PMPI_Type_get_true_extent_x(type, &true_lower, &true_extent);

	struct contents c = envelope(type);
	int error = c.combiner == UNKNOWN ? fail_unknown() : MPI_SUCCESS;
	if (error || c.combiner == NAMED || size == 0)
		c = (struct contents){.combiner = NAMED};
	else if (!fetch(type, &c))
		error = fail_memory();
	for (MPI_Count i = 0; i < c.n_types && !error; i++)
		error = type_describe(c.types[i], w);

	int64_t start[] = {c.combiner, size, lower, extent, c.n_types, c.combiner == NAMED ? 1 : c.n_ints + c.n_addresses + c.n_counts};
	for (size_t i = 0; i < sizeof start / sizeof *start; i++)
		put(w, start[i]);
	if (c.combiner == NAMED) {
		put(w, true_extent);
	} else if (!error) {
		translate_constants(&c);
		put_arguments(w, &c);
	}
	release(&c);
	return !error && w->failed ? fail_memory() : error;
}

static bool is_dense(MPI_Datatype type, MPI_Count size, MPI_Count extent);

/* dense_size returns the size of a type that is dense, and otherwise -1. */
static int64_t dense_size(MPI_Datatype type)
{
	MPI_Count size, lower, extent;
	PMPI_Type_size_x(type, &size);
	PMPI_Type_get_extent_x(type, &lower, &extent);
	return is_dense(type, size, extent) ? size : -1;
}

/* blocks_touch reports whether a constructor with these arguments puts each block right after the last. */
static bool blocks_touch(const struct contents *c, const int64_t *arg)
{
	if (c->combiner == STRUCT) {
		for (int64_t i = 0, end = 0, size; i < arg[0]; end += arg[++i] * size)
			if ((size = dense_size(c->types[i])) < 0 || arg[1 + arg[0] + i] != end)
				return false;
		return true;
	}
	int64_t size = dense_size(c->types[0]);
	if (c->combiner == VECTOR || c->combiner == HVECTOR)
		return size >= 0 && arg[2] == arg[1] * (c->combiner == VECTOR ? 1 : size);
	return size >= 0;
}

/* is_dense reports whether a type is known to have its bytes in order, without gaps, from 0 on.
 * Size and extent alone do not show that: an indexed type can shuffle them. */
static bool is_dense(MPI_Datatype type, MPI_Count size, MPI_Count extent)
{
	if (size != extent)
		return false;
	struct contents c = envelope(type);
	if (c.combiner != SAME && c.combiner != CONTIGUOUS && c.combiner != VECTOR && c.combiner != HVECTOR && c.combiner != STRUCT)
		return c.combiner == NAMED;
	struct words arguments = {0};
	bool dense = fetch(type, &c);
	if (dense) {
		put_arguments(&arguments, &c);
		dense = !arguments.failed && blocks_touch(&c, arguments.at);
	}
	free(arguments.at);
	release(&c);
	return dense;
}

int buffer_init(struct buffer *b, const void *memory, MPI_Count count, MPI_Datatype type)
{
	MPI_Count lower;
	*b = (struct buffer){.start = (char *)memory, .type = type};
	if (count < 0)
		return fail(MPI_ERR_COUNT, "the count is %lld", (long long)count);
	if (type == MPI_DATATYPE_NULL)
		return fail(MPI_ERR_TYPE, "the datatype is MPI_DATATYPE_NULL");
	if (type == MPI_BYTE) {
		b->size = b->extent = 1;
	} else {
		PMPI_Type_size_x(type, &b->size);
		PMPI_Type_get_extent_x(type, &lower, &b->extent);
	}
	b->contiguous = type == MPI_BYTE || b->size == 0 || is_dense(type, b->size, b->extent);
	if (__builtin_mul_overflow(count, b->size, &b->bytes) || b->bytes < 0) {
		b->bytes = 0;
		return fail(MPI_ERR_COUNT, "%lld elements of %lld bytes are too many", (long long)count, (long long)b->size);
	}
	return b->contiguous && !memory && b->bytes ? fail(MPI_ERR_BUFFER, "the buffer is null") : MPI_SUCCESS;
}

/* convert packs or unpacks whole elements. */
static int convert(const struct buffer *b, bool packing, int64_t offset, char *packed, int64_t length, MPI_Comm comm)
{
	char *memory = (char *)((uintptr_t)b->start + (uintptr_t)(offset / b->size * b->extent));
	MPI_Datatype type = b->type;
	int error = MPI_SUCCESS;
	if (!memory) { /* MPICH does not take MPI_BOTTOM here, so the type is moved to make up for another start */
		MPI_Aint back = -(MPI_Aint)(memory = packed);
		PMPI_Type_create_hindexed_block(1, 1, &back, b->type, &type);
		PMPI_Type_commit(&type);
	}
#if MPI_VERSION >= 4
	MPI_Count done = 0;
	error = packing ? PMPI_Pack_c(memory, length / b->size, type, packed, length, &done, comm)
			: PMPI_Unpack_c(packed, length, &done, memory, length / b->size, type, comm);
#else
	for (int64_t count; length > 0 && !error; memory += count * b->extent, packed += count * b->size, length -= count * b->size) {
		int done = 0;
		if (!(count = (length < INT_MAX ? length : INT_MAX) / b->size))
			error = fail(MPI_ERR_UNSUPPORTED_OPERATION, "before MPI 4, an element with gaps must be below 2 GiB");
		else if (packing)
			error = PMPI_Pack(memory, (int)count, type, packed, (int)(count * b->size), &done, comm);
		else
			error = PMPI_Unpack(packed, (int)(count * b->size), &done, memory, (int)count, type, comm);
	}
#endif
	if (type != b->type)
		PMPI_Type_free(&type);
	PMPI_Error_class(error, &error);
	return error;
}

int buffer_pack(const struct buffer *b, int64_t offset, void *to, int64_t length, MPI_Comm comm)
{
	if (length > 0 && !b->contiguous)
		return convert(b, true, offset, to, length, comm);
	if (length > 0)
		memcpy(to, b->start + offset, (size_t)length);
	return MPI_SUCCESS;
}

int buffer_unpack(const struct buffer *b, int64_t offset, const void *from, int64_t length, MPI_Comm comm)
{
	if (b->contiguous) {
		memcpy(b->start + offset, from, (size_t)length);
		return MPI_SUCCESS;
	}
	int64_t rest = length % b->size, whole = length - rest;
	int error = whole ? convert(b, false, offset, (char *)from, whole, comm) : MPI_SUCCESS;
	if (error || !rest)
		return error;

	/* The file ends within an element, whose other bytes must stay as they are. */
	char *last = malloc((size_t)b->size);
	if (!(error = last ? convert(b, true, offset + whole, last, b->size, comm) : MPI_ERR_NO_MEM)) {
		memcpy(last, (const char *)from + whole, (size_t)rest);
		error = convert(b, false, offset + whole, last, b->size, comm);
	}
	free(last);
	return error;
}
