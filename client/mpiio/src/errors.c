/* From the agent's errors to MPI's, and from one rank's to all. */
#define _GNU_SOURCE
#include <errno.h>
#include <stdio.h>

#include "file.h"

static int class_of(int error)
{
	switch (error) {
	case 0: return MPI_SUCCESS;
	case ENOENT: return MPI_ERR_NO_SUCH_FILE;
	case EEXIST: return MPI_ERR_FILE_EXISTS;
	case EACCES:
	case EPERM: return MPI_ERR_ACCESS;
	case EROFS: return MPI_ERR_READ_ONLY;
	case EISDIR:
	case ENOTDIR:
	case ELOOP:
	case ENAMETOOLONG: return MPI_ERR_BAD_FILE;
	case ENOSPC: return MPI_ERR_NO_SPACE;
	case EDQUOT: return MPI_ERR_QUOTA;
	case ENOMEM: return MPI_ERR_NO_MEM;
	case EINVAL: return MPI_ERR_ARG;
	case EOPNOTSUPP: return MPI_ERR_UNSUPPORTED_OPERATION;
	}
	return MPI_ERR_IO;
}

int file_check(struct file *f, int error)
{
	int class = class_of(error);
	/* Programs try names, and expect those answers. But MPI's errors for files are silent by default,
	 * and have no room for a cause. */
	bool expected = class == MPI_ERR_NO_SUCH_FILE || class == MPI_ERR_FILE_EXISTS || class == MPI_ERR_BAD_FILE;
	if (error && !expected && error != f->told) {
		for (char *c = f->link.text; *c; c++) /* a name in it must not drive the terminal */
			if ((unsigned char)*c < ' ' || (unsigned char)*c > '~')
				*c = '?';
		fprintf(stderr, "iofwd: rank %d: %s\n", f->rank, f->link.text);
		f->told = error;
	}
	return class;
}

int file_call(struct file *f, struct request request, int64_t *value)
{
	pthread_mutex_lock(&f->lock);
	int class = file_check(f, link_call(&f->link, request));
	if (value && !class)
		*value = f->link.value;
	pthread_mutex_unlock(&f->lock);
	return class;
}

int file_agree_on(struct file *f, int class, int64_t value, int mismatch)
{
	int64_t all[] = {class, value, ~value};
	if (f->ranks > 1 && PMPI_Allreduce(MPI_IN_PLACE, all, 3, MPI_INT64_T, MPI_MAX, f->comm))
		return MPI_ERR_OTHER;
	return class ? class : all[0] ? (int)all[0] : all[1] != ~all[2] ? mismatch : MPI_SUCCESS;
}

int file_agree(struct file *f, int class)
{
	return file_agree_on(f, class, 0, MPI_SUCCESS);
}

int file_raise(MPI_File handle, int class)
{
	if (class)
		PMPI_File_call_errhandler(handle, class);
	return class;
}
