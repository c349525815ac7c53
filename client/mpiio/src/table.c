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

/* finalize tells the agent of each file that is still open. */
static int finalize(MPI_Comm self, int key, void *value, void *state)
{
	(void)self, (void)key, (void)value, (void)state;
	pthread_rwlock_rdlock(&lock);
	for (int i = 0; i < BUCKETS; i++)
		for (struct file *f = buckets[i]; f; f = f->next)
			link_call(&f->link, (struct request){.op = OP_FINALIZE}); /* an agent that has gone need not know */
	pthread_rwlock_unlock(&lock);
	return MPI_SUCCESS;
}

/* MPI_Finalize begins by deleting the attributes of MPI_COMM_SELF. */
static void watch_for_finalize(void)
{
	int key;
	if (!PMPI_Comm_create_keyval(MPI_COMM_NULL_COPY_FN, finalize, &key, NULL))
		PMPI_Comm_set_attr(MPI_COMM_SELF, key, NULL);
}

void file_enter(struct file *f)
{
	static pthread_once_t once = PTHREAD_ONCE_INIT;
	pthread_once(&once, watch_for_finalize);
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
