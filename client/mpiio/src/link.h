/* A connection to the node's agent. client/agent has the other end, and the same numbers. */
#ifndef IOFWD_LINK_H
#define IOFWD_LINK_H

#include <stdatomic.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <sys/types.h>

enum op {
	OP_HELLO, OP_ATTACH, OP_SEAT, OP_OPEN, OP_DELETE, OP_SET_VIEW, OP_NUDGE, OP_FLUSH, OP_WRITE, OP_WRITE_ALL,
	OP_READ, OP_SIZE, OP_OFFSET, OP_POINTER, OP_SYNC, OP_TRUNCATE, OP_SET_ATOMIC, OP_CLOSE, OP_HINTS, OP_EXTEND,
	OP_FINALIZE,
};

enum {
	LINK_CHUNK = 1 << 20,     /* the usual size of the bulk area */
	LINK_KEPT = 16 << 20,     /* the most that it keeps from one call to the next */
	LINK_SMALL = 256 << 10,   /* the largest write that goes into the ring */
	LINK_TEXT = 4000,
};

struct request {
	int64_t op, args[4];
};

struct link {
	int socket;
	char *bulk;
	size_t bulk_size;

	struct ring *ring; /* NULL unless writes may wait there */
	_Atomic uint64_t *tickets;
	uint64_t head, tail; /* the tail as it was last seen */

	int64_t value;            /* the result of the latest call */
	char text[LINK_TEXT + 1]; /* and its text, or the cause of its error */
};

/* These return 0 or an errno. After a failure of link_connect too, call link_close. */

/* link_connect leaves the agent's id in value. The agent must belong to owner. */
int link_connect(struct link *link, const char *name, uid_t owner);
int link_call(struct link *link, struct request request);
/* link_open is link_call for OP_OPEN. With writing it offers a ring, which the agent may take. */
int link_open(struct link *link, struct request request, bool writing);
/* link_reserve makes the bulk area at least size bytes long. It may lose what it holds. */
int link_reserve(struct link *link, size_t size);
/* link_trim gives back a bulk area that has grown large. */
void link_trim(struct link *link);
/* link_can_put reports whether a write may go into the ring. */
bool link_can_put(const struct link *link, size_t length);
int link_put(struct link *link, int64_t position, const void *data, size_t length);
/* link_fail sets the cause, and returns the errno. */
int link_fail(struct link *link, int error, const char *format, ...) __attribute__((format(printf, 3, 4)));
void link_close(struct link *link);

#endif
