/* usage: random PREFIX TRACE FIRST_SEED SEEDS
 *
 * Makes seeded MPI-IO calls with random datatypes on the files PREFIX<seed>. Each rank writes all that
 * it can see of their outcome to TRACE.<rank>. The calls keep to what the standard defines, so two
 * correct libraries leave the same files and traces. */
#include <mpi.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static int rank, ranks, native;
static FILE *trace;
static uint64_t common, own; /* generators: the first gives the same on all ranks */

static int draw(uint64_t *state, int low, int high)
{
	*state = *state * 6364136223846793005u + 1442695040888963407u;
	return low + (int)((*state >> 33) % (uint64_t)(high - low + 1));
}

static int class_of(int code)
{
	MPI_Error_class(code, &code);
	return code;
}

#define TRY(call) fprintf(trace, "%s: %d\n", #call, class_of(call))
#define MUST(call) \
	do { \
		int class = class_of(call); \
		if (class) { \
			fprintf(stderr, "line %d: %s: class %d\n", __LINE__, #call, class); \
			MPI_Abort(MPI_COMM_WORLD, 1); \
		} \
	} while (0)

static MPI_Aint reach(MPI_Datatype t)
{
	MPI_Aint lower, extent;
	MPI_Type_get_extent(t, &lower, &extent);
	return lower + extent;
}

/* random_type returns a type of ints with a lower bound of 0. With shuffled, they need not rise. */
static MPI_Datatype random_type(uint64_t *r, int depth, int shuffled)
{
	MPI_Datatype t, inner, result;
	if (depth == 0) {
		MPI_Type_contiguous(draw(r, 1, 3), MPI_INT, &t);
		return t;
	}
	inner = random_type(r, draw(r, 0, depth - 1), shuffled);
	int n = draw(r, 1, 3), length = draw(r, 1, 3), lengths[3], at[3], sizes[2], some[2], starts[2], order = draw(r, 0, 1) ? MPI_ORDER_C : MPI_ORDER_FORTRAN;
	MPI_Aint bytes[3], unit = reach(inner);
	for (int i = 0, next = 0; i < n; i++) {
		int slot = shuffled ? n - 1 - i : i;
		lengths[slot] = draw(r, 1, length);
		at[slot] = next + draw(r, 0, 2);
		bytes[slot] = at[slot] * unit;
		next = at[slot] + length;
	}
	for (int i = 0; i < 2; i++) {
		sizes[i] = draw(r, 2, 5);
		starts[i] = draw(r, 0, sizes[i] - 1);
		some[i] = draw(r, 1, sizes[i] - starts[i]);
	}
	switch (draw(r, 0, 10)) {
	case 0: MPI_Type_vector(n, length, length + draw(r, 0, 3), inner, &t); break;
	case 1: MPI_Type_create_hvector(n, length, length * unit + 4 * draw(r, 0, 9), inner, &t); break;
	case 2: MPI_Type_indexed(n, lengths, at, inner, &t); break;
	case 3: MPI_Type_create_hindexed(n, lengths, bytes, inner, &t); break;
	case 4: MPI_Type_create_indexed_block(n, length, at, inner, &t); break;
	case 5: MPI_Type_create_hindexed_block(n, length, bytes, inner, &t); break;
	case 6: MPI_Type_create_struct(n, lengths, bytes, (MPI_Datatype[]){inner, MPI_INT, inner}, &t); break;
	case 7: MPI_Type_create_subarray(2, sizes, some, starts, order, inner, &t); break;
	case 8:
		MPI_Type_create_darray(4, draw(r, 0, 3), 2, (int[]){sizes[0] + 2, sizes[1] + 2}, (int[]){MPI_DISTRIBUTE_BLOCK, MPI_DISTRIBUTE_CYCLIC},
			(int[]){MPI_DISTRIBUTE_DFLT_DARG, length}, (int[]){2, 2}, order, inner, &t);
		break;
	case 9: MPI_Type_contiguous(n, inner, &t); break;
	default: MPI_Type_dup(inner, &t);
	}
	MPI_Type_create_resized(t, 0, reach(t) + 4 * draw(r, 0, 2), &result);
	MPI_Type_free(&t);
	MPI_Type_free(&inner);
	return result;
}

static void settle(MPI_File f)
{
	MUST(MPI_File_sync(f));
	MPI_Barrier(MPI_COMM_WORLD);
	MUST(MPI_File_sync(f));
}

enum { ROOM = 1 << 22, ETYPES = 6000 }; /* bytes of memory; the most that one call moves, and the last offset */

static unsigned char memory[ROOM];

enum positioning { AT, INDIVIDUAL, SHARED };

#define FORMS(verb) \
	switch (3 * form + how) { \
	case 0: MUST(MPI_File_##verb##_at(f, offset, memory, count, type, &status)); break; \
	case 1: MUST(MPI_File_##verb(f, memory, count, type, &status)); break; \
	case 2: MUST(MPI_File_##verb##_shared(f, memory, count, type, &status)); break; \
	case 3: MUST(MPI_File_i##verb##_at(f, offset, memory, count, type, &request)); break; \
	case 4: MUST(MPI_File_i##verb(f, memory, count, type, &request)); break; \
	case 5: MUST(MPI_File_i##verb##_shared(f, memory, count, type, &request)); break; \
	case 6: MUST(MPI_File_##verb##_at_all(f, offset, memory, count, type, &status)); break; \
	case 7: MUST(MPI_File_##verb##_all(f, memory, count, type, &status)); break; \
	case 8: \
	case 14: MUST(MPI_File_##verb##_ordered(f, memory, count, type, &status)); break; \
	case 9: \
		MUST(MPI_File_##verb##_at_all_begin(f, offset, memory, count, type)); \
		MUST(MPI_File_##verb##_at_all_end(f, memory, &status)); \
		break; \
	case 10: \
		MUST(MPI_File_##verb##_all_begin(f, memory, count, type)); \
		MUST(MPI_File_##verb##_all_end(f, memory, &status)); \
		break; \
	case 11: \
		MUST(MPI_File_##verb##_ordered_begin(f, memory, count, type)); \
		MUST(MPI_File_##verb##_ordered_end(f, memory, &status)); \
		break; \
	case 12: MUST(MPI_File_i##verb##_at_all(f, offset, memory, count, type, &request)); break; \
	case 13: MUST(MPI_File_i##verb##_all(f, memory, count, type, &request)); break; \
	}

/* transfer makes one call. The forms below 2 are independent. */
static void transfer(MPI_File f, int writing, enum positioning how, int form, int most)
{
	MPI_Datatype type = random_type(&own, draw(&own, 0, 2), draw(&own, 0, 1));
	MPI_Request request = MPI_REQUEST_NULL;
	MPI_Status status;
	int size, got;
	MPI_Type_commit(&type);
	MPI_Type_size(type, &size);
	int count = draw(&own, 1, 1 + most / (size / 4 + 1)) * (size / 4 <= most), offset = draw(&own, 0, ETYPES);
	size_t used = (size_t)(count * reach(type));
	if (used > ROOM)
		count = used = 0;
	for (size_t i = 0; i < used; i++)
		memory[i] = (unsigned char)draw(&own, 1, 255);
	if (how == INDIVIDUAL)
		MUST(MPI_File_seek(f, offset, MPI_SEEK_SET));
	if (writing)
		FORMS(write)
	else
		FORMS(read)
	if (request != MPI_REQUEST_NULL)
		MUST(MPI_Wait(&request, &status));

	uint32_t sum = 0;
	for (size_t i = 0; i < used; i++)
		sum = sum * 31 + memory[i];
	MPI_Offset position, byte;
	MPI_Get_elements(&status, MPI_INT, &got);
	MUST(MPI_File_get_position(f, &position));
	MUST(MPI_File_get_byte_offset(f, offset, &byte));
	fprintf(trace, "%s %d/%d of %d at %d (byte %lld): %d ints, sum %x, now at %lld\n", writing ? "write" : "read", how, form, count * size / 4, offset,
		(long long)byte, count ? got : 0, sum, (long long)position);
	MPI_Type_free(&type);
}

static MPI_Offset size_of(MPI_File f)
{
	MPI_Offset size;
	settle(f);
	MUST(MPI_File_get_size(f, &size));
	fprintf(trace, "size %lld\n", (long long)size);
	MPI_Barrier(MPI_COMM_WORLD);
	return size;
}

/* In Open MPI's own preallocate each rank reads the size while rank 0 may already be growing the file, and the ranks then make
 * different collective calls. Setting the size leaves the same file. */
static int preallocate(MPI_File f, MPI_Offset size, MPI_Offset end)
{
#ifdef OPEN_MPI
	if (native)
		return MPI_File_set_size(f, size > end ? size : end);
#endif
	(void)size;
	return MPI_File_preallocate(f, end);
}

/* epoch sets a view, and makes calls through it. The ranks have the same view, or else disjoint ones. */
static void epoch(MPI_File f, int readable)
{
	int shared = draw(&common, 0, 2) == 0, displacement = 4 * draw(&common, 0, 50), size, most = draw(&common, 0, 3) ? 300 : ETYPES;
	MPI_Datatype shape = random_type(&common, draw(&common, 1, 3), 0), filetype;
	MPI_Type_size(shape, &size);
	if (size == 0 || reach(shape) / size > 40) {
		MPI_Type_free(&shape);
		MPI_Type_dup(MPI_INT, &shape);
	}
	MPI_Type_create_resized(shape, 0, reach(shape) * (shared ? 1 : ranks), &filetype);
	MPI_Type_commit(&filetype);
	MUST(MPI_File_set_view(f, displacement + (shared ? 0 : rank * reach(shape)), MPI_INT, filetype, "native", MPI_INFO_NULL));
	MPI_Type_free(&shape);
	MPI_Type_free(&filetype);

	/* Libraries disagree about views with gaps that reach past the end of the file. */
	MPI_Offset end, position;
	MUST(MPI_File_get_byte_offset(f, (ranks + 1) * ETYPES + 1, &end));
	MPI_Allreduce(MPI_IN_PLACE, &end, 1, MPI_OFFSET, MPI_MAX, MPI_COMM_WORLD);
	MPI_Offset before = size_of(f);
	if (before < end || draw(&common, 0, 1))
		MUST(readable && end < 1 << 20 && draw(&common, 0, 1) ? preallocate(f, before, end) : MPI_File_set_size(f, end));
	if (readable)
		MUST(MPI_File_set_atomicity(f, draw(&common, 0, 3) == 0));
	size_of(f);

	for (int calls = draw(&common, 2, 6); calls > 0; calls--) {
		int writing = draw(&common, 0, 1) || !readable, form = draw(&common, 0, 4), actor = draw(&common, 0, ranks - 1);
		if (!shared) {
			transfer(f, writing, draw(&common, AT, INDIVIDUAL), form, most);
			continue;
		}
		MUST(MPI_File_seek_shared(f, draw(&common, 10, ETYPES), MPI_SEEK_SET));
		MUST(MPI_File_seek_shared(f, -draw(&common, 0, 10), MPI_SEEK_CUR));
		if (form >= 2 || rank == actor)
			transfer(f, writing, SHARED, form, most);
		settle(f);
		MUST(MPI_File_get_position_shared(f, &position));
		fprintf(trace, "shared pointer %lld\n", (long long)position);
		MPI_Barrier(MPI_COMM_WORLD);
	}
	settle(f);
}

/* at_the_end leaves holes, and reads past the end. */
static void at_the_end(MPI_File f, int readable)
{
	MPI_Status status;
	MPI_Offset size = size_of(f) / 4 * 4, position;
	int got;
	MUST(MPI_File_set_size(f, size));
	MUST(MPI_File_set_view(f, 0, MPI_BYTE, MPI_BYTE, "native", MPI_INFO_NULL));
	MUST(MPI_File_write_at(f, size + 700000 * rank + draw(&own, 0, 999), memory, draw(&own, 1, 400000), MPI_BYTE, &status));
	size_of(f);
	MUST(MPI_File_seek(f, -1, MPI_SEEK_END));
	MUST(MPI_File_get_position(f, &position));
	if (readable) {
		MUST(MPI_File_read_at(f, size + draw(&own, 0, 999), memory, ROOM, MPI_BYTE, &status));
		MPI_Get_count(&status, MPI_BYTE, &got);
		fprintf(trace, "the last byte is %lld; %d were left, ending in %x\n", (long long)position, got, got ? memory[got - 1] : 0);
	}
}

static void misuse(const char *name, const char *missing)
{
	MPI_File f;
	MPI_Status s;
	MPI_Comm all = MPI_COMM_WORLD;
	MPI_Info none = MPI_INFO_NULL;
	MPI_Offset at;
	TRY(MPI_File_open(all, missing, MPI_MODE_RDONLY, none, &f));
	TRY(MPI_File_open(all, name, MPI_MODE_RDONLY | MPI_MODE_CREATE, none, &f));
	TRY(MPI_File_open(all, name, MPI_MODE_RDWR | MPI_MODE_WRONLY, none, &f));
	TRY(MPI_File_open(all, name, MPI_MODE_RDWR | MPI_MODE_SEQUENTIAL, none, &f));
	TRY(MPI_File_open(all, name, MPI_MODE_RDWR | MPI_MODE_CREATE | MPI_MODE_EXCL, none, &f));

	MUST(MPI_File_open(all, missing, MPI_MODE_WRONLY | MPI_MODE_CREATE | MPI_MODE_DELETE_ON_CLOSE, none, &f));
	TRY(MPI_File_read_at(f, 0, memory, 1, MPI_BYTE, &s));
	TRY(MPI_File_write_at(f, 0, memory, -1, MPI_BYTE, &s));
	TRY(MPI_File_write_at(f, 0, memory, 1, MPI_DATATYPE_NULL, &s));
	TRY(MPI_File_seek(f, 0, 12345));
	TRY(MPI_File_set_view(f, 0, MPI_DATATYPE_NULL, MPI_INT, "native", none));
	TRY(MPI_File_set_view(f, 0, MPI_INT, MPI_INT, "martian", none));
#ifdef MPICH /* the standard leaves these classes open, and ours are ROMIO's */
	TRY(MPI_File_write_at(f, -1, memory, 1, MPI_BYTE, &s));
	TRY(MPI_File_write_all_end(f, memory, &s));
	TRY(MPI_File_seek(f, -1, MPI_SEEK_SET));
	TRY(MPI_File_seek(f, -1, MPI_SEEK_CUR));
	TRY(MPI_File_set_size(f, -1));
	TRY(MPI_File_preallocate(f, -1));
	TRY(MPI_File_set_view(f, -1, MPI_INT, MPI_INT, "native", none));
	TRY(MPI_File_set_view(f, 0, MPI_INT, MPI_SHORT, "native", none));
	MUST(MPI_File_set_view(f, 0, MPI_INT, MPI_INT, "native", none));
	TRY(MPI_File_write(f, memory, 3, MPI_BYTE, &s));
	MUST(MPI_File_write_all_begin(f, memory, 0, MPI_INT));
	TRY(MPI_File_write_all_begin(f, memory, 0, MPI_INT));
	MUST(MPI_File_write_all_end(f, memory, &s));
#endif
	MUST(MPI_File_close(&f));
	MPI_Barrier(all);
#ifdef MPICH
	TRY(MPI_File_delete(missing, none));
	MUST(MPI_File_open(all, name, MPI_MODE_WRONLY | MPI_MODE_SEQUENTIAL, none, &f));
	TRY(MPI_File_write_at(f, 0, memory, 1, MPI_BYTE, &s));
	TRY(MPI_File_seek(f, 0, MPI_SEEK_SET));
	TRY(MPI_File_seek_shared(f, 0, MPI_SEEK_SET));
	TRY(MPI_File_get_position_shared(f, &at));
	TRY(MPI_File_set_size(f, 0));
	TRY(MPI_File_set_view(f, 0, MPI_INT, MPI_INT, "native", none));
	MUST(MPI_File_close(&f));
#endif
	MUST(MPI_File_open(all, name, MPI_MODE_RDONLY | MPI_MODE_APPEND, none, &f));
	TRY(MPI_File_write_at(f, 0, memory, 1, MPI_BYTE, &s));
#ifdef MPICH
	TRY(MPI_File_set_size(f, 0));
#endif
	TRY(MPI_File_sync(f));
	MUST(MPI_File_get_position(f, &at));
	fprintf(trace, "appending at %lld\n", (long long)at);
	MUST(MPI_File_close(&f));
}

int main(int argc, char **argv)
{
	char name[4096], missing[4096];
	MPI_Init(&argc, &argv);
	native = strncmp(argv[1], "iofwd:", 6) != 0;
	MPI_Comm_rank(MPI_COMM_WORLD, &rank);
	MPI_Comm_size(MPI_COMM_WORLD, &ranks);
	snprintf(name, sizeof name, "%s.%d", argv[2], rank);
	trace = fopen(name, "w");
	for (int first = atoi(argv[3]), seed = first; seed < first + atoi(argv[4]); seed++) {
		MPI_File f;
		MPI_Info hints;
		common = (uint64_t)seed * 0x9e3779b97f4a7c15u, own = common + 1 + (uint64_t)rank;
		fprintf(trace, "seed %d\n", seed);
		int readable = draw(&common, 0, 3);
		MPI_Info_create(&hints);
		MPI_Info_set(hints, "striping_unit", draw(&common, 0, 2) ? "4096" : "1048576");
		MPI_Info_set(hints, "iofwd_placement", draw(&common, 0, 2) ? "round_robin" : "first_touch");
		MPI_Info_set(hints, "iofwd_write_behind", draw(&common, 0, 1) ? "automatic" : "enable");
		snprintf(name, sizeof name, "%s%d", argv[1], seed);
		MUST(MPI_File_open(MPI_COMM_WORLD, name, MPI_MODE_CREATE | (readable ? MPI_MODE_RDWR : MPI_MODE_WRONLY), hints, &f));
		MPI_Info_free(&hints);
		for (int i = 0; i < 3; i++)
			epoch(f, readable);
		at_the_end(f, readable);
		MUST(MPI_File_close(&f));
	}
	snprintf(missing, sizeof missing, "%smissing", argv[1]);
	misuse(name, missing);
	return fclose(trace) | MPI_Finalize();
}
