/* Pointers, sizes and modes. */
#define _GNU_SOURCE
#include <string.h>

#include "file.h"

int file_get_shared(struct file *f, int64_t *position)
{
	return file_call(f, (struct request){.op = OP_POINTER}, position);
}

int file_set_shared(struct file *f, int64_t position)
{
	return file_call(f, (struct request){OP_POINTER, {position, 1}}, NULL);
}

int file_get_size(struct file *f, MPI_Offset *size)
{
	int64_t value;
	int class = size ? file_call(f, (struct request){.op = OP_SIZE}, &value) : fail_null();
	if (!class)
		*size = value;
	return class;
}

/* together makes a call at which the node's ranks meet in their agent. */
static int together(struct file *f, int class, enum op op, int64_t value)
{
	class = file_agree_on(f, class, value, MPI_ERR_ARG);
	return class ? class : file_agree(f, file_call(f, (struct request){op, {value}}, NULL));
}

int file_check_random(const struct file *f)
{
	return f->amode & MPI_MODE_SEQUENTIAL ? fail(MPI_ERR_UNSUPPORTED_OPERATION, "the file is open for sequential access") : MPI_SUCCESS;
}

static int check_size(const struct file *f, MPI_Offset size)
{
	if (size < 0)
		return fail(MPI_ERR_ARG, "the size is %lld", (long long)size);
	if (f->amode & MPI_MODE_RDONLY)
		return fail(MPI_ERR_READ_ONLY, "the file is open only for reading");
	return file_check_random(f);
}

int file_set_size(struct file *f, MPI_Offset size)
{
	return together(f, check_size(f, size), OP_TRUNCATE, size);
}

int file_sync(struct file *f)
{
	int class = f->amode & MPI_MODE_RDONLY ? fail(AS_NATIVE(MPI_ERR_READ_ONLY, MPI_ERR_ACCESS), "the file is open only for reading") : MPI_SUCCESS;
	return together(f, class, OP_SYNC, 0);
}

/* Parallel file systems seldom reserve space in any other way than by being written to. */
int file_preallocate(struct file *f, MPI_Offset size)
{
	int class = file_agree_on(f, check_size(f, size), size, MPI_ERR_ARG);
	if (!class && f->rank == 0)
		class = file_call(f, (struct request){OP_EXTEND, {size}}, NULL);
	return together(f, class, OP_SYNC, 0);
}

int file_set_atomicity(struct file *f, int flag)
{
	int class = together(f, MPI_SUCCESS, OP_SET_ATOMIC, flag != 0);
	if (!class)
		f->atomic = flag;
	return class;
}

int file_get_info(struct file *f, MPI_Info *info)
{
	if (!info)
		return fail_null();
	pthread_mutex_lock(&f->lock);
	int class = file_check(f, link_call(&f->link, (struct request){.op = OP_HINTS}));
	if (!class) {
		PMPI_Info_create(info);
		char *rest = f->link.text;
		for (char *key, *value; (key = strsep(&rest, "=")) && (value = strsep(&rest, "\n"));)
			PMPI_Info_set(*info, key, value);
	}
	pthread_mutex_unlock(&f->lock);
	return class;
}

int file_position(const struct file *f, MPI_Offset offset, int64_t *position)
{
	if (offset < 0 || __builtin_mul_overflow(offset, f->etype_size, position))
		return fail(MPI_ERR_ARG, "the offset %lld is outside any file", (long long)offset);
	return MPI_SUCCESS;
}

/* target works out where a seek leads. */
static int target(struct file *f, bool shared, MPI_Offset offset, int whence, int64_t *position)
{
	int64_t from = whence == MPI_SEEK_CUR ? f->position : 0;
	int class = MPI_SUCCESS;
	if (whence == MPI_SEEK_CUR && shared)
		class = file_get_shared(f, &from);
	else if (whence == MPI_SEEK_END)
		class = file_call(f, (struct request){OP_SIZE, {1}}, &from);
	else if (whence != MPI_SEEK_SET && whence != MPI_SEEK_CUR)
		class = fail(MPI_ERR_ARG, "%d is none of MPI_SEEK_SET, MPI_SEEK_CUR and MPI_SEEK_END", whence);
	if (!class && __builtin_add_overflow(offset, (from + f->etype_size - 1) / f->etype_size, &offset))
		class = fail(MPI_ERR_ARG, "the seek leads past the largest file size");
	return class ? class : file_position(f, offset, position);
}

int file_seek(struct file *f, bool shared, MPI_Offset offset, int whence)
{
	int64_t position = 0;
	int class = file_check_random(f);
	if (!shared) {
		if (!class && !(class = target(f, false, offset, whence, &position)))
			f->position = position;
		return class;
	}
	class = file_agree_on(f, class, offset, MPI_ERR_ARG);
	if (!class && f->rank == 0 && !(class = target(f, true, offset, whence, &position)))
		class = file_set_shared(f, position);
	return file_agree(f, class);
}

int file_get_position(struct file *f, bool shared, MPI_Offset *offset)
{
	int64_t position = f->position;
	if (!offset)
		return fail_null();
	int class = file_check_random(f);
	if (!class && shared)
		class = file_get_shared(f, &position);
	if (!class)
		*offset = position / f->etype_size;
	return class;
}

int file_get_byte_offset(struct file *f, MPI_Offset offset, MPI_Offset *bytes)
{
	int64_t position = 0, value;
	int class = bytes ? file_position(f, offset, &position) : fail_null();
	if (!class && !(class = file_call(f, (struct request){OP_OFFSET, {position}}, &value)))
		*bytes = value;
	return class;
}
