/* Which handles are ours. */
#define _GNU_SOURCE
#include "file.h"

enum { BUCKETS = 251 };

static pthread_rwlock_t lock = PTHREAD_RWLOCK_INITIALIZER;
static struct file *buckets[BUCKETS];

/* slot returns where the table points to the handle's file, or would. */
static struct file **slot(MPI_File handle)
{
	struct file **at = &buckets[(uintptr_t)handle % BUCKETS];
	while (*at && (*at)->handle != handle)
		at = &(*at)->next;
	return at;
}

struct file *file_find(MPI_File handle)
{
	pthread_rwlock_rdlock(&lock);
	struct file *f = *slot(handle);
	pthread_rwlock_unlock(&lock);
	return f;
}

void file_enter(struct file *f)
{
	pthread_rwlock_wrlock(&lock);
	*slot(f->handle) = f;
	pthread_rwlock_unlock(&lock);
}

void file_remove(struct file *f)
{
	pthread_rwlock_wrlock(&lock);
	*slot(f->handle) = f->next;
	pthread_rwlock_unlock(&lock);
}
