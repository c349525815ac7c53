/* Preloaded into a rank, this answers statfs of a relative path without asking the file system. The rank then looks
 * like one whose MPI library makes no such call. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <linux/magic.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/statfs.h>

int statfs(const char *path, struct statfs *result)
{
	if (path[0] == '/')
		return ((int (*)(const char *, struct statfs *))dlsym(RTLD_NEXT, "statfs"))(path, result);
	fprintf(stderr, "rank %s skips statfs of %s\n", getenv("PMI_RANK"), path);
	*result = (struct statfs){.f_type = FUSE_SUPER_MAGIC};
	return 0;
}
