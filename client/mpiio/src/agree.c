/* From the agent's errors to MPI's, and from one rank's to all. */
#define _GNU_SOURCE
#include <errno.h>
#include <stdio.h>

#include "file.h"

static int class_of(int error)
{
	switch (error) {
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
	case EDOM: return AS_NATIVE(MPI_ERR_IO, MPI_ERR_TYPE); /* a view that the standard forbids */
	}
	return MPI_ERR_IO;
}

int file_check(struct file *f, int error)
{
	if (!error)
		return MPI_SUCCESS;
	int class = fail(class_of(error), "%s", f->link.text);
	/* Programs try names, and expect those answers. Others are printed, since MPI's errors for files are
	 * silent by default and many programs do not look. */
	bool expected = class == MPI_ERR_NO_SUCH_FILE || class == MPI_ERR_FILE_EXISTS || class == MPI_ERR_BAD_FILE;
	if (!expected && error != f->told) {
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
		return fail(MPI_ERR_OTHER, "the ranks cannot reach each other");
	class = cause_share(f->causes, class, (int)all[0]);
	if (!class && all[1] != ~all[2] && mismatch)
		return fail(mismatch, "the ranks give different values to a collective call, from %lld to %lld", (long long)~all[2], (long long)all[1]);
	return class;
}

int file_agree(struct file *f, int class)
{
	return file_agree_on(f, class, 0, MPI_SUCCESS);
}
