/* A mount reads the environment with which a process was started. A process that is started with HIDDEN_RANK in place
 * of PMI_RANK, and with this preloaded, is therefore no rank to the mount, and still one to MPICH. */
#include <stdlib.h>

__attribute__((constructor)) static void restore_rank(void)
{
	const char *rank = getenv("HIDDEN_RANK");
	if (rank)
		setenv("PMI_RANK", rank, 1);
}
