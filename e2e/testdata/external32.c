/* usage: external32 FILE
 *
 * Checks external32 against the bytes that the standard prescribes. */
#include <complex.h>
#include <stddef.h>
#include <stdlib.h>
#include <string.h>
#include <wchar.h>

#include "want.h"

static MPI_File f;

static void look(MPI_Offset at, MPI_Datatype etype, MPI_Datatype filetype, const char *representation)
{
	OK(MPI_File_set_view(f, at, etype, filetype, representation, MPI_INFO_NULL));
}

static MPI_Datatype commit(MPI_Datatype type)
{
	MPI_Type_commit(&type);
	return type;
}

/* stored has each rank write count elements, and checks the bytes that they become and come back as. */
static void stored(MPI_Datatype type, const void *memory, int count, const char *want, int length)
{
	char got[256] = "", back[256] = "", again[256] = "";
	MPI_Status status;
	MPI_Offset position;
	int n;
	look(256 * rank, type, type, "external32");
	OK(MPI_File_write_all(f, memory, count, type, &status));
	WANT(!MPI_Get_count(&status, type, &n) && n == count && !MPI_File_get_position(f, &position) && position == count);
	OK(MPI_File_read_at(f, 0, back, count, type, &status));
	WANT(!MPI_Get_count(&status, type, &n) && n == count);
	OK(MPI_File_write(f, back, count, type, IGNORE)); /* memory may have padding, so it is compared by its bytes in the file */
	look(256 * rank, MPI_BYTE, MPI_BYTE, "native");
	OK(MPI_File_read(f, got, length, MPI_BYTE, IGNORE));
	OK(MPI_File_read(f, again, length, MPI_BYTE, IGNORE));
	WANT(!memcmp(got, want, (size_t)length) && !memcmp(again, want, (size_t)length));
}
#define STORED(type, count, want, ...) stored(type, __VA_ARGS__, count, want, sizeof want - 1)

struct record {
	double value;
	long number;
	short pair[2];
	char letter;
};

static MPI_Datatype record_type(void)
{
	MPI_Datatype type;
	MPI_Aint at[] = {offsetof(struct record, value), offsetof(struct record, number), offsetof(struct record, pair), offsetof(struct record, letter)};
	MPI_Type_create_struct(4, (int[]){1, 1, 2, 1}, at, (MPI_Datatype[]){MPI_DOUBLE, MPI_LONG, MPI_SHORT, MPI_CHAR}, &type);
	return commit(type);
}

static void numbers(void)
{
	STORED(MPI_CHAR, 2, "ab", "ab");
	STORED(MPI_SHORT, 2, "\0\1\xff\xfe", (short[]){1, -2});
	STORED(MPI_INT, 1, "\1\2\3\4", (int[]){0x01020304});
	STORED(MPI_LONG, 2, "\0\0\0\5\xff\xff\xff\xfe", (long[]){5, -2});
	STORED(MPI_UNSIGNED_LONG, 1, "\xff\xff\xff\xfe", (unsigned long[]){0xfffffffe});
	STORED(MPI_LONG_LONG, 1, "\1\2\3\4\5\6\7\x08", (long long[]){0x0102030405060708});
	STORED(MPI_WCHAR, 1, "\x20\xac", (wchar_t[]){0x20ac});
	STORED(MPI_FLOAT, 1, "\x3f\xc0\0\0", (float[]){1.5});
	STORED(MPI_DOUBLE, 1, "\xc0\4\0\0\0\0\0\0", (double[]){-2.5});
	STORED(MPI_LONG_DOUBLE, 1, "\x3f\xff\x80\0\0\0\0\0\0\0\0\0\0\0\0\0", (long double[]){1.5});
	STORED(MPI_C_FLOAT_COMPLEX, 1, "\x3f\xc0\0\0\x40\0\0\0", (float complex[]){1.5f + 2 * I});
	STORED(MPI_DOUBLE_COMPLEX, 1, "\x3f\xf8\0\0\0\0\0\0\x40\0\0\0\0\0\0\0", (double[]){1.5, 2});
	STORED(MPI_LONG_INT, 2, "\0\0\0\1\0\0\0\2\0\0\0\3\0\0\0\4", (struct { long l; int i; }[]){{1, 2}, {3, 4}});

	/* A value that does not fit is an error, and is not cut short. */
	long large = 1L << 31;
	look(0, MPI_LONG, MPI_LONG, "external32");
	WANT(MPI_File_write(f, &large, 1, MPI_LONG, IGNORE) == MPI_ERR_CONVERSION);

	MPI_Aint extent;
	MPI_Offset at;
	MPI_Datatype etype, filetype;
	char name[MPI_MAX_DATAREP_STRING];
	WANT(!MPI_File_get_type_extent(f, MPI_LONG, &extent) && extent == 4);
	WANT(!MPI_File_get_view(f, &at, &etype, &filetype, name) && etype == MPI_LONG && !strcmp(name, "external32"));
}

/* Records cross the pieces in which a call is moved, and the file ends within one. */
static void records(void)
{
	enum { COUNT = 200000, SIZE = 17 };
	struct record *mine = calloc(COUNT, sizeof *mine), *got = calloc(COUNT, sizeof *got);
	MPI_Datatype type = record_type();
	MPI_Status status;
	char bytes[SIZE];
	int n;
	for (int i = 0; i < COUNT; i++)
		mine[i].value = i, mine[i].number = -i, mine[i].pair[0] = (short)rank, mine[i].pair[1] = 258, mine[i].letter = 'r';
	look((MPI_Offset)COUNT * SIZE * rank, MPI_BYTE, MPI_BYTE, "external32");
	OK(MPI_File_write(f, mine, COUNT, type, IGNORE));
	OK(MPI_File_read_at(f, 0, got, COUNT, type, IGNORE));
	WANT(!memcmp(got, mine, COUNT * sizeof *got));
	OK(MPI_File_read_at(f, 2 * SIZE, bytes, SIZE, MPI_BYTE, IGNORE));
	WANT(!memcmp(bytes, "\x40\0\0\0\0\0\0\0\xff\xff\xff\xfe\0", 13) && bytes[13] == rank && !memcmp(bytes + 14, "\1\2r", 3));

	look(0, MPI_BYTE, MPI_BYTE, "external32");
	OK(MPI_File_set_size(f, 2 * SIZE + 13));
	memset(got, 0, 4 * sizeof *got);
	OK(MPI_File_read_at(f, 0, got, 4, type, &status));
	WANT(!MPI_Get_count(&status, MPI_BYTE, &n) && n == 2 * 21 + 16);
	WANT(got[1].letter == 'r' && got[2].number == -2 && !got[2].pair[1] && !got[2].letter);
	MPI_Barrier(WORLD);
}

static MPI_Datatype shape(int which, MPI_Datatype of)
{
	MPI_Datatype t;
	int lengths[] = {2, 1}, at[] = {1, 5};
	MPI_Aint bytes[] = {4, 400};
	switch (which) {
	case 0: MPI_Type_contiguous(3, of, &t); break;
	case 1: MPI_Type_vector(2, 2, 3, of, &t); break;
	case 2: MPI_Type_create_hvector(2, 2, 400, of, &t); break;
	case 3: MPI_Type_indexed(2, lengths, at, of, &t); break;
	case 4: MPI_Type_create_hindexed(2, lengths, bytes, of, &t); break;
	case 5: MPI_Type_create_indexed_block(2, 2, at, of, &t); break;
	case 6: MPI_Type_create_hindexed_block(2, 2, bytes, of, &t); break;
	case 7: MPI_Type_create_struct(2, lengths, bytes, (MPI_Datatype[]){of, of}, &t); break;
	case 8: MPI_Type_create_subarray(2, (int[]){4, 5}, lengths, (int[]){1, 2}, MPI_ORDER_FORTRAN, of, &t); break;
	case 9: MPI_Type_create_darray(2, 1, 1, (int[]){9}, (int[]){MPI_DISTRIBUTE_CYCLIC}, (int[]){2}, (int[]){2}, MPI_ORDER_C, of, &t); break;
	case 10: MPI_Type_create_resized(of, 0, 100, &t); break;
	default: MPI_Type_dup(of, &t);
	}
	return commit(t);
}

/* A long has four bytes in external32, so a view of longs must lie where a native view of ints does. */
static void layouts(void)
{
	for (int which = 0; which < 12; which++) {
		MPI_Offset want[40], got;
		look(16, MPI_INT, shape(which, shape(1, MPI_INT)), "native");
		for (size_t i = 0; i < COUNT_OF(want); i++)
			OK(MPI_File_get_byte_offset(f, (MPI_Offset)i, &want[i]));
		look(16, MPI_LONG, shape(which, shape(1, MPI_LONG)), "external32");
		for (size_t i = 0; i < COUNT_OF(want); i++)
			WANT(!MPI_File_get_byte_offset(f, (MPI_Offset)i, &got) && got == want[i]);
	}
}

int main(int argc, char **argv)
{
	MPI_Init(&argc, &argv);
	MPI_Comm_rank(WORLD, &rank);
	MPI_Comm_size(WORLD, &ranks);
	OK(MPI_File_open(WORLD, argv[1], MPI_MODE_RDWR | MPI_MODE_CREATE, MPI_INFO_NULL, &f));
	numbers();
	records();
	layouts();
	OK(MPI_File_close(&f));
	return MPI_Finalize();
}
