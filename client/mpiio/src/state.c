/* Views, pointers, sizes and modes. */
#define _GNU_SOURCE
#include <stdlib.h>
#include <string.h>
#include <strings.h>

#include "datatype.h"
#include "file.h"

static int get_shared(struct file *f, int64_t *position)
{
	return file_call(f, (struct request){.op = OP_POINTER}, position);
}

static int set_shared(struct file *f, int64_t position)
{
	return file_call(f, (struct request){OP_POINTER, {position, 1}}, NULL);
}

static int check_view(const struct file *f, MPI_Offset displacement, MPI_Datatype etype, MPI_Datatype filetype, const char *representation)
{
	MPI_Count unit, size;
	if (f->amode & MPI_MODE_SEQUENTIAL ? displacement != MPI_DISPLACEMENT_CURRENT : displacement < 0)
		return MPI_ERR_ARG;
	if (etype == MPI_DATATYPE_NULL || filetype == MPI_DATATYPE_NULL)
		return AS_NATIVE(MPI_ERR_ARG, MPI_ERR_TYPE);
	PMPI_Type_size_x(etype, &unit);
	PMPI_Type_size_x(filetype, &size);
	if (unit ? size % unit : size)
		return MPI_ERR_ARG;
	if (!representation || (strcasecmp(representation, "native") && strcasecmp(representation, "internal")))
		return MPI_ERR_UNSUPPORTED_DATAREP;
	return MPI_SUCCESS;
}

/* send_view has the agent check a view, or also take it. */
static int send_view(struct file *f, MPI_Offset displacement, const struct words *type, bool take)
{
	size_t length = type->count * sizeof *type->at;
	pthread_mutex_lock(&f->lock);
	int error = link_reserve(&f->link, length);
	if (!error) {
		memcpy(f->link.bulk, type->at, length);
		error = link_call(&f->link, (struct request){OP_SET_VIEW, {displacement, (int64_t)length, take}});
	}
	if (!error && take)
		f->gapless = f->link.value;
	int class = file_check(f, error);
	link_trim(&f->link);
	pthread_mutex_unlock(&f->lock);
	return class;
}

int file_set_view(struct file *f, MPI_Offset displacement, MPI_Datatype etype, MPI_Datatype filetype, const char *representation)
{
	struct words type = {0};
	int class = check_view(f, displacement, etype, filetype, representation);
	if (f->amode & MPI_MODE_SEQUENTIAL && !(class = file_agree(f, class))) {
		int64_t position, offset = 0;
		if (!(class = get_shared(f, &position)))
			class = file_call(f, (struct request){OP_OFFSET, {position}}, &offset);
		displacement = offset;
	}
	if (!class && !(class = type_describe(filetype, &type)))
		class = send_view(f, displacement, &type, false);

	/* If one rank's view is refused, all keep their old ones. */
	if (!(class = file_agree(f, class))) {
		if (!(class = send_view(f, displacement, &type, true))) {
			type_drop(&f->etype);
			type_drop(&f->filetype);
			f->etype = type_keep(etype);
			f->filetype = type_keep(filetype);
			PMPI_Type_size_x(etype, &f->etype_size);
			f->etype_size += !f->etype_size;
			f->displacement = displacement;
			f->internal = !strcasecmp(representation, "internal");
			f->position = 0;
		}
		class = file_agree(f, class || f->rank ? class : set_shared(f, 0));
	}
	free(type.at);
	return class;
}

int file_get_view(struct file *f, MPI_Offset *displacement, MPI_Datatype *etype, MPI_Datatype *filetype, char *representation)
{
	if (!displacement || !etype || !filetype || !representation)
		return MPI_ERR_ARG;
	*displacement = f->displacement;
	*etype = type_keep(f->etype);
	*filetype = type_keep(f->filetype);
	strcpy(representation, f->internal ? "internal" : "native");
	return MPI_SUCCESS;
}

int file_get_size(struct file *f, MPI_Offset *size)
{
	int64_t value;
	int class = size ? file_call(f, (struct request){.op = OP_SIZE}, &value) : MPI_ERR_ARG;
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

static int check_size(const struct file *f, MPI_Offset size)
{
	if (size < 0)
		return MPI_ERR_ARG;
	if (f->amode & MPI_MODE_RDONLY)
		return MPI_ERR_READ_ONLY;
	return f->amode & MPI_MODE_SEQUENTIAL ? MPI_ERR_UNSUPPORTED_OPERATION : MPI_SUCCESS;
}

int file_set_size(struct file *f, MPI_Offset size)
{
	return together(f, check_size(f, size), OP_TRUNCATE, size);
}

int file_sync(struct file *f)
{
	return together(f, f->amode & MPI_MODE_RDONLY ? AS_NATIVE(MPI_ERR_READ_ONLY, MPI_ERR_ACCESS) : MPI_SUCCESS, OP_SYNC, 0);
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
		return MPI_ERR_ARG;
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
	return offset < 0 || __builtin_mul_overflow(offset, f->etype_size, position) ? MPI_ERR_ARG : MPI_SUCCESS;
}

/* target works out where a seek leads. */
static int target(struct file *f, bool shared, MPI_Offset offset, int whence, int64_t *position)
{
	int64_t from = whence == MPI_SEEK_CUR ? f->position : 0;
	int class = whence == MPI_SEEK_SET || whence == MPI_SEEK_CUR ? MPI_SUCCESS : MPI_ERR_ARG;
	if (whence == MPI_SEEK_CUR && shared)
		class = get_shared(f, &from);
	else if (whence == MPI_SEEK_END)
		class = file_call(f, (struct request){OP_SIZE, {1}}, &from);
	if (!class && __builtin_add_overflow(offset, (from + f->etype_size - 1) / f->etype_size, &offset))
		class = MPI_ERR_ARG;
	return class ? class : file_position(f, offset, position);
}

int file_seek(struct file *f, bool shared, MPI_Offset offset, int whence)
{
	int64_t position = 0;
	int class = f->amode & MPI_MODE_SEQUENTIAL ? MPI_ERR_UNSUPPORTED_OPERATION : MPI_SUCCESS;
	if (!shared) {
		if (!class && !(class = target(f, false, offset, whence, &position)))
			f->position = position;
		return class;
	}
	class = file_agree_on(f, class, offset, MPI_ERR_ARG);
	if (!class && f->rank == 0 && !(class = target(f, true, offset, whence, &position)))
		class = set_shared(f, position);
	return file_agree(f, class);
}

int file_get_position(struct file *f, bool shared, MPI_Offset *offset)
{
	int64_t position = f->position;
	if (!offset)
		return MPI_ERR_ARG;
	if (f->amode & MPI_MODE_SEQUENTIAL)
		return MPI_ERR_UNSUPPORTED_OPERATION;
	int class = shared ? get_shared(f, &position) : MPI_SUCCESS;
	*offset = position / f->etype_size;
	return class;
}

int file_get_byte_offset(struct file *f, MPI_Offset offset, MPI_Offset *bytes)
{
	int64_t position, value;
	int class = bytes ? file_position(f, offset, &position) : MPI_ERR_ARG;
	if (!class && !(class = file_call(f, (struct request){OP_OFFSET, {position}}, &value)))
		*bytes = value;
	return class;
}
