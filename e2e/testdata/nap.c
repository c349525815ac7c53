/* The tests link this into their programs for MPICH.
 *
 * A rank that waits polls UCX without a pause, and MPICH has no setting against that. On a small machine it takes
 * the core from the rank, agent or daemon that it waits for. This makes it sleep once polling has found nothing
 * for a while. With an MPICH that does not use UCX, it is never called. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <time.h>

enum { IDLE_POLLS = 50, NAP_NANOSECONDS = 100 * 1000 };

unsigned ucp_worker_progress(void *worker)
{
	static _Thread_local unsigned (*real)(void *);
	static _Thread_local int idle;
	if (!real)
		real = (unsigned (*)(void *))dlsym(RTLD_NEXT, "ucp_worker_progress");
	unsigned events = real(worker);
	if (events)
		idle = 0;
	else if (idle < IDLE_POLLS)
		idle++;
	else
		nanosleep(&(struct timespec){.tv_nsec = NAP_NANOSECONDS}, NULL);
	return events;
}
