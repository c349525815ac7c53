/* The functions that a program calls. Each has its name twice, since Fortran's bindings call some as
 * PMPI_. With any file but ours they go on to the function that they hide. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <stdio.h>
#include <stdlib.h>

#include "file.h"

void *library(const char *name)
{
	void *function = dlsym(RTLD_NEXT, name);
	if (!function) {
		fprintf(stderr, "iofwd: the MPI library has no %s; was the preloaded one built with another mpicc?\n", name);
		abort();
	}
	return function;
}

#define DEFINE(function, parameters, arguments, ours) \
	__attribute__((visibility("default"))) int function parameters \
	{ \
		static void *_Atomic next; \
		int result = ours; \
		if (result != NOT_OURS) \
			return result; \
		if (!next) \
			next = library(#function); \
		if ((result = ((__typeof__(&function))next) arguments)) \
			cause_forget(); \
		return result; \
	}

#define BOTH(name, parameters, arguments, ours) \
	DEFINE(MPI_File_##name, parameters, arguments, ours) \
	DEFINE(PMPI_File_##name, parameters, arguments, ours)

/* WITH makes a call that uses f, if the handle is ours. */
#define WITH(handle, call) __extension__({ struct file *f = file_find(handle); f ? (call) : NOT_OURS; })
#define LIST(...) __VA_ARGS__
#define METHOD(name, parameters, arguments, call) \
	BOTH(name, (MPI_File fh, LIST parameters), (fh, LIST arguments), WITH(fh, file_raise(fh, call)))

BOTH(open, (MPI_Comm comm, const char *name, int amode, MPI_Info info, MPI_File *fh), (comm, name, amode, info, fh),
	file_open(comm, name, amode, info, fh))
BOTH(close, (MPI_File *fh), (fh), WITH(fh ? *fh : MPI_FILE_NULL, file_close(f, fh)))
BOTH(delete, (const char *name, MPI_Info info), (name, info), file_delete(name))
BOTH(sync, (MPI_File fh), (fh), WITH(fh, file_raise(fh, file_sync(f))))
BOTH(create_errhandler, (MPI_File_errhandler_function *function, MPI_Errhandler *handler), (handler_wrap(function), handler), NOT_OURS)

#define ERROR_STRING(function) \
	__attribute__((visibility("default"))) int function(int code, char *text, int *length) \
	{ \
		int error = LIBRARY(function)(code, text, length); \
		if (!error) \
			cause_append(code, text, length); \
		return error; \
	}
ERROR_STRING(MPI_Error_string)
ERROR_STRING(PMPI_Error_string)

METHOD(set_view, (MPI_Offset at, MPI_Datatype etype, MPI_Datatype filetype, const char *representation, MPI_Info info),
	(at, etype, filetype, representation, info), file_set_view(f, at, etype, filetype, representation))
METHOD(get_view, (MPI_Offset *at, MPI_Datatype *etype, MPI_Datatype *filetype, char *representation),
	(at, etype, filetype, representation), file_get_view(f, at, etype, filetype, representation))
METHOD(get_type_extent, (MPI_Datatype type, MPI_Aint *extent), (type, extent), file_get_type_extent(f, type, extent, NULL))
#if MPI_VERSION >= 4
METHOD(get_type_extent_c, (MPI_Datatype type, MPI_Count *extent), (type, extent), file_get_type_extent(f, type, NULL, extent))
#endif
METHOD(get_size, (MPI_Offset *size), (size), file_get_size(f, size))
METHOD(set_size, (MPI_Offset size), (size), file_set_size(f, size))
METHOD(preallocate, (MPI_Offset size), (size), file_preallocate(f, size))
METHOD(get_group, (MPI_Group *group), (group), group ? PMPI_Comm_group(f->comm, group) : fail_null())
METHOD(get_amode, (int *amode), (amode), amode ? (*amode = f->amode, MPI_SUCCESS) : fail_null())
METHOD(get_atomicity, (int *flag), (flag), flag ? (*flag = f->atomic, MPI_SUCCESS) : fail_null())
METHOD(set_atomicity, (int flag), (flag), file_set_atomicity(f, flag))
METHOD(get_info, (MPI_Info *info), (info), file_get_info(f, info))
METHOD(set_info, (MPI_Info info), (info), MPI_SUCCESS) /* our hints count only at the open */
METHOD(seek, (MPI_Offset offset, int whence), (offset, whence), file_seek(f, false, offset, whence))
METHOD(seek_shared, (MPI_Offset offset, int whence), (offset, whence), file_seek(f, true, offset, whence))
METHOD(get_position, (MPI_Offset *offset), (offset), file_get_position(f, false, offset))
METHOD(get_position_shared, (MPI_Offset *offset), (offset), file_get_position(f, true, offset))
METHOD(get_byte_offset, (MPI_Offset offset, MPI_Offset *bytes), (offset, bytes), file_get_byte_offset(f, offset, bytes))

/* The data access routines are the product of a direction, a way of positioning and a way of ending. */

#define OFFSET_AT MPI_Offset offset,
#define OFFSET_POINTER
#define PASS_AT offset,
#define PASS_POINTER
#define VALUE_AT offset
#define VALUE_POINTER 0

#define ACCESS(name, Memory, Count, where, kind, function, parameters, arguments) \
	METHOD(name, (OFFSET_##where Memory *memory, Count count, MPI_Datatype type LIST parameters), \
		(PASS_##where memory, count, type LIST arguments), \
		function(f, ((struct access){kind, VALUE_##where, memory, count, type}) LIST arguments))

#if MPI_VERSION >= 4
#define COUNTS(name, Memory, ...) ACCESS(name, Memory, int, __VA_ARGS__) ACCESS(name##_c, Memory, MPI_Count, __VA_ARGS__)
#else
#define COUNTS(name, Memory, ...) ACCESS(name, Memory, int, __VA_ARGS__)
#endif

#define BLOCKING(name, ...) COUNTS(name, __VA_ARGS__, file_access, (, MPI_Status *status), (, status))
#define NONBLOCKING(name, ...) COUNTS(i##name, __VA_ARGS__, file_start, (, MPI_Request *request), (, request))
#define SPLIT(name, Memory, ...) \
	COUNTS(name##_begin, Memory, __VA_ARGS__, file_begin, (), ()) \
	METHOD(name##_end, (Memory *memory, MPI_Status *status), (memory, status), file_end(f, status))

#define DIRECTION(verb, Memory, way) \
	BLOCKING(verb, Memory, POINTER, way) \
	BLOCKING(verb##_all, Memory, POINTER, way | COLLECTIVE) \
	BLOCKING(verb##_at, Memory, AT, way | AT) \
	BLOCKING(verb##_at_all, Memory, AT, way | AT | COLLECTIVE) \
	BLOCKING(verb##_shared, Memory, POINTER, way | SHARED) \
	BLOCKING(verb##_ordered, Memory, POINTER, way | SHARED | COLLECTIVE) \
	NONBLOCKING(verb, Memory, POINTER, way) \
	NONBLOCKING(verb##_all, Memory, POINTER, way | COLLECTIVE) \
	NONBLOCKING(verb##_at, Memory, AT, way | AT) \
	NONBLOCKING(verb##_at_all, Memory, AT, way | AT | COLLECTIVE) \
	NONBLOCKING(verb##_shared, Memory, POINTER, way | SHARED) \
	SPLIT(verb##_all, Memory, POINTER, way | COLLECTIVE) \
	SPLIT(verb##_at_all, Memory, AT, way | AT | COLLECTIVE) \
	SPLIT(verb##_ordered, Memory, POINTER, way | SHARED | COLLECTIVE)

DIRECTION(read, void, READING)
DIRECTION(write, const void, WRITING)
