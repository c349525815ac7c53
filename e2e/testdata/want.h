/* What the programs that check themselves have in common. */
#include <mpi.h>
#include <stdio.h>

#define WORLD MPI_COMM_WORLD
#define IGNORE MPI_STATUS_IGNORE
#define WANT(condition) \
	do { \
		if (!(condition)) { \
			fprintf(stderr, "rank %d, line %d: %s\n", rank, __LINE__, #condition); \
			MPI_Abort(WORLD, 1); \
		} \
	} while (0)
#define OK(call) WANT((call) == MPI_SUCCESS)

#define COUNT_OF(array) (sizeof(array) / sizeof *(array))

static int rank, ranks;
