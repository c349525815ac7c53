/* Errors: their causes, how all ranks learn of one, and how the program does. */
#ifndef IOFWD_ERRORS_H
#define IOFWD_ERRORS_H

#include <mpi.h>

/* An error is returned as its plain class, since programs compare it with one. Its cause is kept aside
 * for MPI_Error_string. */

/* cause.c */

/* fail notes why this thread's call fails, and returns class. */
int fail(int class, const char *format, ...) __attribute__((format(printf, 2, 3)));
/* fail_null is fail for a null pointer where a result is to go. */
#define fail_null() fail(MPI_ERR_ARG, "the pointer for a result is null")
/* cause_share follows a collective step in which each rank had its own class, and worst was the highest.
 * It returns own, or else worst with the cause of a rank that had that. If worst is an error, it is collective.
 * With MPI_COMM_NULL the cause stays unknown. */
int cause_share(MPI_Comm comm, int own, int worst);
/* cause_publish ends a call that has failed with class, and returns its cause or NULL. */
const char *cause_publish(int class);
/* cause_forget follows an error of the MPI library's own I/O, to which none of our causes belongs. */
void cause_forget(void);
/* cause_append adds the latest cause of code, if it has one, to the result of MPI_Error_string. */
void cause_append(int code, char *text, int *length);

/* handler.c */

/* file_raise calls the error handler if there is an error, and returns the code as the handler has left it. */
int file_raise(MPI_File handle, int class);
/* handler_wrap returns a function to register in place of the program's, so that file_raise sees that code. */
MPI_File_errhandler_function *handler_wrap(MPI_File_errhandler_function *function);

#endif
