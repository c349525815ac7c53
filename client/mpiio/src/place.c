#define _GNU_SOURCE
#include "place.h"

#include <linux/magic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/statfs.h>
#include <sys/sysmacros.h>
#include <unistd.h>

/* unescape undoes the octal escapes of the mount table. */
static void unescape(char *text)
{
	char *out = text;
	for (unsigned code; *text; out++)
		if (*text == '\\' && strspn(text + 1, "01234567") >= 3 && sscanf(text + 1, "%3o", &code) == 1) {
			*out = (char)code;
			text += 4;
		} else {
			*out = *text++;
		}
	*out = 0;
}

/* in_mount looks at one line of the table. Real has no links and lies on device. */
static bool in_mount(const char *line, dev_t device, const char *real, const char *last, struct place *place)
{
	unsigned high, low, owner;
	char *root = NULL, *point = NULL;
	const char *type = strstr(line, " - fuse.iofwd "), *user = type ? strstr(type, ",user_id=") : NULL;
	bool found = user && sscanf(user, ",user_id=%u", &owner) == 1 &&
		sscanf(line, "%*d %*d %u:%u %ms %ms", &high, &low, &root, &point) == 4 && makedev(high, low) == device;
	if (found) {
		unescape(root);
		unescape(point);
		size_t n = strcmp(point, "/") ? strlen(point) : 0;
		found = strncmp(real, point, n) == 0 && (real[n] == '/' || !real[n]) &&
			snprintf(place->path, sizeof place->path, "%s%s%s%s", root, real + n, *last ? "/" : "", last) < (int)sizeof place->path;
		snprintf(place->agent, sizeof place->agent, "iofwd-agent-mount-%u:%u", high, low);
		place->owner = owner;
	}
	free(root);
	free(point);
	return found;
}

/* resolve returns the real path of the file, or else of its directory and then the rest in last. */
static char *resolve(const char *name, const char **last)
{
	struct stat link;
	const char *slash = strrchr(name, '/');
	char *real = realpath(name, NULL);
	*last = "";
	if (real || lstat(name, &link) == 0) /* where a dangling link leads is for the kernel to say */
		return real;
	char *directory = slash ? strndup(name, (size_t)(slash - name + 1)) : strdup(".");
	real = directory ? realpath(directory, NULL) : NULL;
	free(directory);
	*last = slash ? slash + 1 : name;
	return real;
}

static bool under_mount(const char *name, struct place *place)
{
	const char *last;
	char *real = resolve(name, &last), *line = NULL;
	struct statfs fs;
	struct stat file;
	bool found = false;
	FILE *table = NULL;
	if (real && statfs(real, &fs) == 0 && fs.f_type == FUSE_SUPER_MAGIC && stat(real, &file) == 0)
		table = fopen("/proc/self/mountinfo", "re");
	for (size_t room = 0; table && !found && getline(&line, &room, table) > 0;)
		found = in_mount(line, file.st_dev, real, last, place);
	if (table)
		fclose(table);
	free(line);
	free(real);
	return found;
}

bool place_find(const char *name, struct place *place)
{
	const char *agent = getenv("IOFWD_AGENT");
	place->prefixed = strncmp(name, PLACE_PREFIX, strlen(PLACE_PREFIX)) == 0;
	if (!place->prefixed)
		return under_mount(name, place);
	name += strlen(PLACE_PREFIX);
	if (snprintf(place->path, sizeof place->path, "/%s", name + (*name == '/')) >= (int)sizeof place->path)
		place->path[0] = 0;
	snprintf(place->agent, sizeof place->agent, "%s", agent ? agent : "");
	place->owner = geteuid();
	return true;
}
