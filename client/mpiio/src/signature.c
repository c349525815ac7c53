/* Which numbers a datatype holds, and what each is in external32. */
#include <stdlib.h>

#include "errors.h"
#include "external.h"

static int append(struct signature *s, struct run run)
{
	struct run *last = s->count ? &s->runs[s->count - 1] : NULL;
	s->native += run.count * run.native;
	s->external += run.count * run.external;
	if (last && last->kind == run.kind && last->native == run.native && last->external == run.external) {
		last->count += run.count;
		return MPI_SUCCESS;
	}
	if (s->count == s->room) {
		struct run *larger = realloc(s->runs, (s->room = 2 * s->room + 4) * sizeof *larger);
		if (!larger)
			return fail(MPI_ERR_NO_MEM, "there is no memory for the signature of a datatype");
		s->runs = larger;
	}
	s->runs[s->count++] = run;
	return MPI_SUCCESS;
}

/* is_two reports whether a predefined type is two equal numbers. */
static bool is_two(MPI_Datatype type)
{
	const MPI_Datatype all[] = {
		MPI_C_FLOAT_COMPLEX, MPI_C_COMPLEX, MPI_C_DOUBLE_COMPLEX, MPI_CXX_FLOAT_COMPLEX, MPI_CXX_DOUBLE_COMPLEX,
		MPI_COMPLEX, MPI_DOUBLE_COMPLEX, MPI_2INT, MPI_2INTEGER, MPI_2REAL, MPI_2DOUBLE_PRECISION,
#ifdef MPI_COMPLEX8
		MPI_COMPLEX8,
#endif
#ifdef MPI_COMPLEX16
		MPI_COMPLEX16,
#endif
#ifdef MPI_COMPLEX32
		MPI_COMPLEX32,
#endif
	};
	for (size_t i = 0; i < sizeof all / sizeof *all; i++)
		if (type == all[i])
			return true;
	return false;
}

/* value_of returns the type of the value in a pair such as MPI_FLOAT_INT, or else MPI_DATATYPE_NULL. */
static MPI_Datatype value_of(MPI_Datatype type)
{
	const MPI_Datatype pairs[][2] = {
		{MPI_FLOAT_INT, MPI_FLOAT}, {MPI_DOUBLE_INT, MPI_DOUBLE}, {MPI_LONG_INT, MPI_LONG},
		{MPI_SHORT_INT, MPI_SHORT}, {MPI_LONG_DOUBLE_INT, MPI_LONG_DOUBLE},
	};
	for (size_t i = 0; i < sizeof pairs / sizeof *pairs; i++)
		if (type == pairs[i][0])
			return pairs[i][1];
	return MPI_DATATYPE_NULL;
}

static int append_predefined(struct signature *s, MPI_Datatype type, int combiner)
{
	int size, count = is_two(type) || combiner == MPI_COMBINER_F90_COMPLEX ? 2 : 1;
	PMPI_Type_size(type, &size);
	if (value_of(type) != MPI_DATATYPE_NULL) {
		int class = append_predefined(s, value_of(type), combiner);
		return class ? class : append_predefined(s, MPI_INT, combiner);
	}
	if (type == MPI_LONG || type == MPI_UNSIGNED_LONG)
		return append(s, (struct run){type == MPI_LONG ? SIGNED : UNSIGNED, size, 4, 1});
	if (type == MPI_AINT)
		return append(s, (struct run){SIGNED, size, 8, 1});
	if (type == MPI_WCHAR)
		return append(s, (struct run){UNSIGNED, size, 2, 1});
	if (type == MPI_LONG_DOUBLE || type == MPI_C_LONG_DOUBLE_COMPLEX || type == MPI_CXX_LONG_DOUBLE_COMPLEX)
		return append(s, (struct run){LONG_DOUBLE, sizeof(long double), 16, size / (int)sizeof(long double)});
	if ((combiner == MPI_COMBINER_F90_REAL || combiner == MPI_COMBINER_F90_COMPLEX) && size / count > 8)
		return fail(MPI_ERR_CONVERSION, "a Fortran kind beyond double precision cannot be converted to external32; use MPI_REAL16");
	return append(s, (struct run){UNSIGNED, size / count, size / count, count});
}

/* append_field appends count copies of one of a struct's types. */
static int append_field(struct signature *s, MPI_Datatype type, int64_t count)
{
	MPI_Count size;
	PMPI_Type_size_x(type, &size);
	if (!size || !count)
		return MPI_SUCCESS;
	struct signature field = {0};
	int class = signature_of(type, &field);
	int64_t repeats = class ? 0 : count * (size / field.native);
	if (!class && field.count == 1) {
		field.runs[0].count *= repeats;
		repeats = 1;
	}
	for (; repeats > 0 && !class; repeats--)
		for (size_t i = 0; i < field.count && !class; i++)
			class = append(s, field.runs[i]);
	free(field.runs);
	return class;
}

int signature_of(MPI_Datatype type, struct signature *s)
{
	struct recipe r;
	int class = recipe_of(type, &r);
	if (!class && r.combiner == NAMED)
		class = append_predefined(s, type, r.mpi_combiner);
	else if (!class && r.combiner != STRUCT)
		class = signature_of(r.types[0], s);
	else
		for (int64_t i = 0; !class && i < r.n_types; i++)
			class = append_field(s, r.types[i], r.arguments.at[1 + i]);
	recipe_free(&r);
	return class;
}
