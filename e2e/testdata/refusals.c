/* usage: refusals views|handlers|strings FILE
 *
 * What must fail, and how the program is told. It needs two ranks. */
#include <string.h>

#include "want.h"

static MPI_File f;
static const char *name;

static void open_file(int amode)
{
	OK(MPI_File_open(WORLD, name, amode, MPI_INFO_NULL, &f));
}

/* says reports whether code is an error whose string holds text. */
static int says(int code, const char *text)
{
	char string[MPI_MAX_ERROR_STRING];
	int length;
	MPI_Error_string(code, string, &length);
	if (code && !strstr(string, text))
		fprintf(stderr, "the string is: %s\n", string);
	return code && strstr(string, text) && length == (int)strlen(string);
}

/* two_blocks returns two blocks of ints, at displacements that count ints. */
static MPI_Datatype two_blocks(int length, int first, int second)
{
	MPI_Datatype type;
	MPI_Type_create_indexed_block(2, length, (int[]){first, second}, MPI_INT, &type);
	MPI_Type_commit(&type);
	return type;
}

static int set_view(MPI_Datatype etype, MPI_Datatype filetype)
{
	return MPI_File_set_view(f, 8, etype, filetype, "native", MPI_INFO_NULL);
}

static void views(void)
{
	const int modes[] = {MPI_MODE_WRONLY | MPI_MODE_CREATE, MPI_MODE_RDWR, MPI_MODE_RDONLY};
	for (size_t i = 0; i < COUNT_OF(modes); i++) {
		MPI_Datatype column;
		MPI_Offset at;
		open_file(modes[i]);
		WANT(says(set_view(MPI_INT, two_blocks(1, 1, 0)), "must not decrease"));
		WANT(says(set_view(two_blocks(1, 1, 0), two_blocks(1, 0, 1)), "must not decrease"));
		WANT(says(set_view(MPI_INT, two_blocks(1, -1, 0)), "must not be negative"));
		WANT(says(set_view(MPI_INT, rank ? two_blocks(1, 1, 0) : MPI_INT), "must not decrease"));
		WANT(!MPI_File_get_byte_offset(f, 1, &at) && at == 1); /* every rank has kept its view */
		int code = set_view(MPI_INT, two_blocks(2, 0, 1));
		WANT(modes[i] == MPI_MODE_RDONLY ? !code : says(code, "must not overlap"));

		/* A column of a matrix is allowed, though its repeats interleave. */
		MPI_Type_create_resized(two_blocks(1, 0, 10), 0, sizeof(int), &column);
		MPI_Type_commit(&column);
		OK(set_view(MPI_INT, column));
		OK(MPI_File_close(&f));
	}
}

static int replacement, calls;

static void replace(MPI_File *file, int *code, ...)
{
	(void)file;
	calls++;
	*code = replacement;
}

static void leave(MPI_File *file, int *code, ...)
{
	(void)file, (void)code;
	calls++;
}

static void handlers(void)
{
	MPI_Errhandler replacing, leaving;
	MPI_File_create_errhandler(replace, &replacing);
	MPI_File_set_errhandler(MPI_FILE_NULL, replacing);
	replacement = MPI_ERR_QUOTA;
	WANT(MPI_File_open(WORLD, name, MPI_MODE_RDONLY, MPI_INFO_NULL, &f) == MPI_ERR_QUOTA && calls == 1);
	WANT(MPI_File_delete(name, MPI_INFO_NULL) == MPI_ERR_QUOTA && calls == 2);
	MPI_Barrier(WORLD);
	open_file(MPI_MODE_WRONLY | MPI_MODE_CREATE);
	const int codes[] = {MPI_ERR_OTHER, MPI_SUCCESS, -1};
	for (size_t i = 0; i < COUNT_OF(codes); i++) {
		calls = 0, replacement = codes[i];
		WANT(MPI_File_seek(f, -1, MPI_SEEK_SET) == replacement && calls == 1);
	}
	for (int i = 0; i < 100; i++) { /* a program may make its handlers again and again */
		MPI_File_create_errhandler(i % 2 ? replace : leave, &leaving);
		MPI_File_set_errhandler(f, leaving);
		MPI_Errhandler_free(&leaving);
		WANT(MPI_File_seek(f, -1, MPI_SEEK_SET) == (i % 2 ? replacement : MPI_ERR_ARG));
	}
	OK(MPI_File_close(&f));
}

static void strings(void)
{
	char byte;
	int code = MPI_File_open(WORLD, name, MPI_MODE_RDONLY, MPI_INFO_NULL, &f);
	WANT(code == MPI_ERR_NO_SUCH_FILE && says(code, strchr(name, '/')));
	WANT(says(MPI_File_open(WORLD, name, MPI_MODE_RDONLY | MPI_MODE_CREATE, MPI_INFO_NULL, &f), "does not go with MPI_MODE_CREATE"));
	open_file(MPI_MODE_WRONLY | MPI_MODE_CREATE);
	WANT(says(MPI_File_read(f, &byte, 1, MPI_BYTE, IGNORE), "only for writing"));
	WANT(says(MPI_File_seek(f, -7, MPI_SEEK_SET), "offset -7"));
	WANT(says(MPI_File_set_size(f, rank), "different values"));
	WANT(says(MPI_File_set_view(f, 0, MPI_INT, MPI_INT, "martian", MPI_INFO_NULL), "not martian"));
	WANT(says(MPI_File_write_all(f, "x", rank ? -5 : 1, MPI_BYTE, IGNORE), rank ? "the count is -5" : "on rank 1: the count is -5"));
	OK(MPI_File_close(&f));

	/* A cause does not stick to a later error of the library's own I/O. */
	char string[MPI_MAX_ERROR_STRING];
	MPI_Error_string(MPI_File_open(WORLD, "/dev/no such file", MPI_MODE_RDONLY, MPI_INFO_NULL, &f), string, &code);
	WANT(!strstr(string, "iofwd"));
}

int main(int argc, char **argv)
{
	MPI_Init(&argc, &argv);
	MPI_Comm_rank(WORLD, &rank);
	MPI_Comm_size(WORLD, &ranks);
	name = argv[2];
	(!strcmp(argv[1], "views") ? views : !strcmp(argv[1], "handlers") ? handlers : strings)();
	return MPI_Finalize();
}
