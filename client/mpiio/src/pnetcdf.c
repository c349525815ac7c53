/* Refusing iofwd: names to PnetCDF.
 *
 * PnetCDF asks the kernel about a name before it gives it to MPI-IO: whether it exists, to empty it, and
 * to read its format. Up to 1.12 it cuts the prefix off first, and so reaches a local file of that path.
 * Later versions find no file, and so overwrite one that NC_NOCLOBBER should have kept.
 *
 * PnetCDF is mostly linked statically, so its own functions cannot be taken over. But each create begins
 * with access or lstat, and each open with open. Here those fail without touching anything, and the
 * MPI_File_open that follows a create's question is refused. All other calls pass straight through. */
#undef _FORTIFY_SOURCE /* these would rename or inline the functions that are defined here */
#undef _FILE_OFFSET_BITS
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <link.h>
#include <stdarg.h>
#include <stdint.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "place.h"

enum { PREFIX_LENGTH = sizeof PLACE_PREFIX - 1, PAGE = 4096 };

/* Every version of PnetCDF reads this variable, so its name marks the code even in a stripped program. */
static const char mark[] = "PNETCDF_SAFE_MODE";

/* The name that PnetCDF has just asked about. */
static __thread char asked[PREFIX_LENGTH + PATH_MAX];

/* follows_prefix reports whether path is the tail of a name with the prefix. */
static bool follows_prefix(const char *path)
{
	const volatile char *before = path - PREFIX_LENGTH;
	if ((uintptr_t)path % PAGE < PREFIX_LENGTH) { /* the bytes before it may not be readable, which the kernel can test */
		int saved = errno;
		bool readable = faccessat(-1, (const char *)before, F_OK, 0) == 0 || errno != EFAULT;
		errno = saved;
		if (!readable)
			return false;
	}
	for (int i = PREFIX_LENGTH - 1; i >= 0; i--)
		if (before[i] != PLACE_PREFIX[i])
			return false;
	return true;
}

static bool holds(const struct dl_phdr_info *object, const void *address)
{
	for (const ElfW(Phdr) *p = object->dlpi_phdr; p < object->dlpi_phdr + object->dlpi_phnum; p++)
		if (p->p_type == PT_LOAD && (uintptr_t)address - (object->dlpi_addr + p->p_vaddr) < p->p_memsz)
			return true;
	return false;
}

/* has_mark reports whether a program or library has the mark and, unless caller is NULL, that address too. */
static int has_mark(struct dl_phdr_info *object, size_t size, void *caller)
{
	(void)size;
	if (holds(object, mark) || (caller && !holds(object, caller)))
		return false;
	for (const ElfW(Phdr) *p = object->dlpi_phdr; p < object->dlpi_phdr + object->dlpi_phnum; p++)
		if (p->p_type == PT_LOAD && (p->p_flags & (PF_R | PF_W)) == PF_R && memmem((void *)(object->dlpi_addr + p->p_vaddr), p->p_filesz, mark, sizeof mark))
			return true;
	return false;
}

/* pnetcdf_name returns the whole name if PnetCDF asks the kernel about one of ours, and otherwise NULL. */
static const char *pnetcdf_name(const char *path, void *caller)
{
	const char *volatile given = path; /* the headers say that it is never NULL, but the kernel only fails */
	if (!given)
		return NULL;
	if (!strncmp(path, PLACE_PREFIX, PREFIX_LENGTH))
		return dl_iterate_phdr(has_mark, caller) ? path : NULL;
	/* A local file is at stake here, so it does not matter if a profiler stands between PnetCDF and us. */
	return follows_prefix(path) && dl_iterate_phdr(has_mark, NULL) ? path - PREFIX_LENGTH : NULL;
}

static bool refuse_question(const char *path, void *caller)
{
	const char *name = pnetcdf_name(path, caller);
	if (name) {
		snprintf(asked, sizeof asked, "%s", name);
		errno = ENOENT;
	}
	return name;
}

static bool refuse_open(const char *path, void *caller)
{
	const char *name = pnetcdf_name(path, caller);
	if (name) {
		fprintf(stderr, "iofwd: %s\n", PNETCDF_REFUSAL);
		errno = EOPNOTSUPP; /* a program takes ENOENT to mean that there is no checkpoint yet */
	}
	return name;
}

bool pnetcdf_asked_about(const char *name)
{
	bool same = asked[0] && !strcmp(asked, name);
	asked[0] = 0;
	return same;
}

/* HIDE defines a function of the C library. The one that it hides is looked up at the start, because an
 * allocator may call these, and dlsym may allocate. Until then the call takes the way named early. */
#define HIDE(function, parameters, prepare, refuse, arguments, early) \
	static int(*next_##function) parameters; \
	__attribute__((constructor)) static void find_##function(void) \
	{ \
		next_##function = dlsym(RTLD_NEXT, #function); \
	} \
	__attribute__((visibility("default"))) int function parameters \
	{ \
		prepare; \
		if (refuse(path, __builtin_return_address(0))) \
			return -1; \
		return next_##function ? next_##function arguments : early; \
	}

#define TAKE_MODE \
	va_list more; \
	va_start(more, flags); \
	mode_t mode = flags & O_CREAT || (flags & O_TMPFILE) == O_TMPFILE ? va_arg(more, mode_t) : 0; \
	va_end(more)

HIDE(open, (const char *path, int flags, ...), TAKE_MODE, refuse_open, (path, flags, mode), openat(AT_FDCWD, path, flags, mode))
HIDE(open64, (const char *path, int flags, ...), TAKE_MODE, refuse_open, (path, flags, mode), openat64(AT_FDCWD, path, flags, mode))
HIDE(access, (const char *path, int how), , refuse_question, (path, how), faccessat(AT_FDCWD, path, how, 0))
#ifdef _STAT_VER /* before glibc 2.33, lstat is a wrapper that each program carries */
HIDE(__lxstat, (int v, const char *path, struct stat *s), , refuse_question, (v, path, s), __fxstatat(v, AT_FDCWD, path, s, AT_SYMLINK_NOFOLLOW))
HIDE(__lxstat64, (int v, const char *path, struct stat64 *s), , refuse_question, (v, path, s), __fxstatat64(v, AT_FDCWD, path, s, AT_SYMLINK_NOFOLLOW))
#else
HIDE(lstat, (const char *path, struct stat *s), , refuse_question, (path, s), fstatat(AT_FDCWD, path, s, AT_SYMLINK_NOFOLLOW))
HIDE(lstat64, (const char *path, struct stat64 *s), , refuse_question, (path, s), fstatat64(AT_FDCWD, path, s, AT_SYMLINK_NOFOLLOW))
#endif
