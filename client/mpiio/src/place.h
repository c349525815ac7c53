/* Which file names are ours. */
#ifndef IOFWD_PLACE_H
#define IOFWD_PLACE_H

#include <limits.h>
#include <stdbool.h>
#include <sys/types.h>

#define PLACE_PREFIX "iofwd:"

struct place {
	bool prefixed;       /* it is named iofwd:/path, so there is no other way to it */
	char agent[108];     /* the name of its agent's socket, or empty if there is none */
	uid_t owner;         /* of the agent */
	char path[PATH_MAX]; /* from the exported directory; empty if it is too long */
};

/* place_find reports whether a name has the prefix, or lies under an iofwd mount. */
bool place_find(const char *name, struct place *place);

/* pnetcdf.c; pnetcdf_asked_about reports whether PnetCDF is about to create a file of this name. */
bool pnetcdf_asked_about(const char *name);
#define PNETCDF_REFUSAL "PnetCDF cannot use a name that begins with iofwd:, since it also takes it for a local path; give a path under an iofwd mount"

#endif
