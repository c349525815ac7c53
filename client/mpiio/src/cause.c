/* The causes of errors.
 *
 * MPI_Add_error_code would give each cause a code of its own. But MPICH 4.0 prints an unrelated text for
 * a code that is added to a predefined class, and Open MPI's users compare codes with classes. */
#define _GNU_SOURCE
#include <limits.h>
#include <pthread.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>

#include "errors.h"

enum { CLASSES = 128 };

/* The failure of the call that this thread is in. */
static __thread struct {
	int class;
	char text[MPI_MAX_ERROR_STRING];
} pending;

/* lock guards latest, which has the cause of the latest error of each class. */
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static char latest[CLASSES][MPI_MAX_ERROR_STRING];

int fail(int class, const char *format, ...)
{
	va_list args;
	va_start(args, format);
	vsnprintf(pending.text, sizeof pending.text, format, args);
	va_end(args);
	for (char *c = pending.text; *c; c++) /* a name in it must not drive the terminal */
		if ((unsigned char)*c < ' ' || (unsigned char)*c > '~')
			*c = '?';
	return pending.class = class;
}

int cause_share(MPI_Comm comm, int own, int worst)
{
	char text[sizeof pending.text] = "the call has failed";
	int rank, teller;
	if (!worst)
		return own;
	if (comm == MPI_COMM_NULL)
		return own ? own : fail(worst, "the call has failed on another rank");
	PMPI_Comm_rank(comm, &rank);
	teller = own == worst ? rank : INT_MAX;
	if (pending.class == worst)
		strcpy(text, pending.text);
	if (PMPI_Allreduce(MPI_IN_PLACE, &teller, 1, MPI_INT, MPI_MIN, comm) || PMPI_Bcast(text, sizeof text, MPI_CHAR, teller, comm))
		return own ? own : worst;
	return own ? own : fail(worst, "on rank %d: %s", teller, text);
}

const char *cause_publish(int class)
{
	const char *text = pending.class == class ? pending.text : NULL;
	pending.class = MPI_SUCCESS;
	pthread_mutex_lock(&lock);
	if (class > 0 && class < CLASSES)
		strcpy(latest[class], text ? text : "");
	pthread_mutex_unlock(&lock);
	return text;
}

void cause_forget(void)
{
	pthread_mutex_lock(&lock);
	for (int class = 0; class < CLASSES; class++)
		latest[class][0] = 0;
	pthread_mutex_unlock(&lock);
}

void cause_append(int code, char *text, int *length)
{
	pthread_mutex_lock(&lock);
	if (code > 0 && code < CLASSES && latest[code][0] && !strstr(text, "; iofwd: ")) { /* an MPI_ function may call the PMPI_ one */
		size_t end = strlen(text);
		while (end > 0 && text[end - 1] == ' ')
			end--;
		snprintf(text + end, MPI_MAX_ERROR_STRING - end, "; iofwd: %s", latest[code]);
		*length = (int)strlen(text);
	}
	pthread_mutex_unlock(&lock);
}
