/* Calling the program's error handler.
 *
 * A handler may change the code that the call returns, but MPI_File_call_errhandler gives it a copy. So
 * each of the program's functions is registered through a relay, which notes what it has left in the code. */
#include <stdarg.h>
#include <stdatomic.h>
#include <stdio.h>

#include "errors.h"

#define EACH_RELAY(X) X(0) X(1) X(2) X(3) X(4) X(5) X(6) X(7) X(8) X(9) X(10) X(11) X(12) X(13) X(14) X(15)
enum { RELAYS = 16 };

static MPI_File_errhandler_function *_Atomic functions[RELAYS];
static __thread int outcome;

static void relay(int n, MPI_File *handle, int *code, va_list more)
{
#ifdef OPEN_MPI /* it adds the name of the call */
	functions[n](handle, code, va_arg(more, char *), NULL);
#else
	(void)more;
	functions[n](handle, code, NULL);
#endif
	outcome = *code;
}

#define DEFINE_RELAY(n) \
	static void relay_##n(MPI_File *handle, int *code, ...) \
	{ \
		va_list more; \
		va_start(more, code); \
		relay(n, handle, code, more); \
		va_end(more); \
	}
EACH_RELAY(DEFINE_RELAY)

#define NAME_RELAY(n) relay_##n,
static MPI_File_errhandler_function *const relays[RELAYS] = {EACH_RELAY(NAME_RELAY)};

MPI_File_errhandler_function *handler_wrap(MPI_File_errhandler_function *function)
{
	for (int n = 0; function && n < RELAYS; n++) {
		MPI_File_errhandler_function *held = NULL;
		if (function == relays[n]) /* the library's MPI_ function has called the PMPI_ one */
			return function;
		if (atomic_compare_exchange_strong(&functions[n], &held, function) || held == function)
			return relays[n];
	}
	return function; /* it is still called, but its change to the code is lost */
}

/* is_fatal reports whether the handler ends the job. It then prints only the class. */
static int is_fatal(MPI_File handle)
{
	MPI_Errhandler handler;
	if (PMPI_File_get_errhandler(handle, &handler))
		return 0;
	int fatal = handler == MPI_ERRORS_ARE_FATAL;
#ifdef MPI_ERRORS_ABORT
	fatal |= handler == MPI_ERRORS_ABORT;
#endif
	PMPI_Errhandler_free(&handler);
	return fatal;
}

int file_raise(MPI_File handle, int class)
{
	if (!class)
		return MPI_SUCCESS;
	const char *cause = cause_publish(class);
	if (cause && is_fatal(handle))
		fprintf(stderr, "iofwd: fatal: %s\n", cause);
	outcome = class;
	PMPI_File_call_errhandler(handle, class);
	return outcome;
}
