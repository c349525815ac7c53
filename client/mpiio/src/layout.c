/* Where a datatype's bytes lie in a file in external32.
 *
 * The type is made again, from numbers that have their size in the file. So strides that count elements
 * shrink with them, and those that count bytes stay, as the standard asks. */
#include <stdlib.h>

#include "errors.h"
#include "external.h"

/* count_ints returns how many of a constructor's arguments come before those that count bytes. */
static size_t count_ints(const struct recipe *r)
{
	switch (r->combiner) {
	case SAME: return 0;
	case HVECTOR:
	case HINDEXED_BLOCK: return 2;
	case HINDEXED:
	case STRUCT: return 1 + (size_t)r->arguments.at[0];
	}
	return r->arguments.count;
}

/* construct calls a constructor. I and bytes are the same arguments, in the two types that they may have. */
static int construct(const struct recipe *r, const int *i, const MPI_Aint *bytes, const MPI_Datatype *types, MPI_Datatype *made)
{
	int n = i[r->combiner == DARRAY ? 2 : 0];
	switch (r->combiner) {
	case SAME: return r->arguments.count ? PMPI_Type_create_resized(types[0], bytes[0], bytes[1], made) : PMPI_Type_dup(types[0], made);
	case CONTIGUOUS: return PMPI_Type_contiguous(n, types[0], made);
	case VECTOR: return PMPI_Type_vector(n, i[1], i[2], types[0], made);
	case HVECTOR: return PMPI_Type_create_hvector(n, i[1], bytes[2], types[0], made);
	case INDEXED: return PMPI_Type_indexed(n, i + 1, i + 1 + n, types[0], made);
	case HINDEXED: return PMPI_Type_create_hindexed(n, i + 1, bytes + 1 + n, types[0], made);
	case INDEXED_BLOCK: return PMPI_Type_create_indexed_block(n, i[1], i + 2, types[0], made);
	case HINDEXED_BLOCK: return PMPI_Type_create_hindexed_block(n, i[1], bytes + 2, types[0], made);
	case STRUCT: return PMPI_Type_create_struct(n, i + 1, bytes + 1 + n, types, made);
	case SUBARRAY: return PMPI_Type_create_subarray(n, i + 1, i + 1 + n, i + 1 + 2 * n, i[1 + 3 * n], types[0], made);
	default: return PMPI_Type_create_darray(i[0], i[1], n, i + 3, i + 3 + n, i + 3 + 2 * n, i + 3 + 3 * n, i[3 + 4 * n], types[0], made);
	}
}

static int remake(const struct recipe *r, MPI_Datatype *layout)
{
	int *ints = calloc(r->arguments.count + 1, sizeof *ints);
	MPI_Aint *bytes = calloc(r->arguments.count + 1, sizeof *bytes);
	MPI_Datatype *types = calloc((size_t)r->n_types + 1, sizeof *types);
	int class = ints && bytes && types ? MPI_SUCCESS : fail(MPI_ERR_NO_MEM, "there is no memory for the layout of a datatype");
	for (size_t k = 0; !class && k < r->arguments.count; k++) {
		ints[k] = (int)(bytes[k] = r->arguments.at[k]);
		if (k < count_ints(r) && ints[k] != r->arguments.at[k])
			class = fail(MPI_ERR_UNSUPPORTED_OPERATION, "in external32, the counts within a view's datatypes must fit an int");
	}
	int64_t made = 0;
	while (!class && made < r->n_types && !(class = external_layout(r->types[made], &types[made])))
		made++;
	if (!class && construct(r, ints, bytes, types, layout))
		class = fail(MPI_ERR_TYPE, "cannot lay a datatype out in external32");
	while (made > 0)
		type_drop(&types[--made]);
	free(ints);
	free(bytes);
	free(types);
	return class;
}

static int predefined(MPI_Datatype type, MPI_Datatype *layout)
{
	struct signature s = {0};
	int class = signature_of(type, &s);
	if (!class && !s.external) /* a marker of a bound */
		*layout = type;
	else if (!class && PMPI_Type_contiguous((int)s.external, MPI_BYTE, layout))
		class = fail(MPI_ERR_TYPE, "cannot lay a datatype out in external32");
	free(s.runs);
	return class;
}

int external_layout(MPI_Datatype type, MPI_Datatype *layout)
{
	struct recipe r;
	int class = recipe_of(type, &r);
	if (!class)
		class = r.combiner == NAMED ? predefined(type, layout) : remake(&r, layout);
	recipe_free(&r);
	return class;
}
