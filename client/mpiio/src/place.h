/* Which file names are ours. */
#ifndef IOFWD_PLACE_H
#define IOFWD_PLACE_H

#include <limits.h>
#include <stdbool.h>
#include <sys/types.h>

struct place {
	bool prefixed;       /* it is named iofwd:/path, so there is no other way to it */
	char agent[108];     /* the name of its agent's socket, or empty if there is none */
	uid_t owner;         /* of the agent */
	char path[PATH_MAX]; /* from the exported directory; empty if it is too long */
};

/* place_find reports whether a name has the prefix, or lies under an iofwd mount. */
bool place_find(const char *name, struct place *place);

#endif
