#define _GNU_SOURCE
#include "link.h"

#include <errno.h>
#include <fcntl.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

enum {
	VERSION = 1,
	RING_SIZE = 2 << 20,
	NUDGE_EVERY = RING_SIZE / 4,
};

struct record {
	uint64_t ticket, position, length, unused;
};

#define WRAP_MARK UINT64_MAX

struct ring {
	_Alignas(64) _Atomic uint64_t head;
	_Alignas(64) _Atomic uint64_t tail;
	_Alignas(64) _Atomic uint64_t through;
	_Alignas(4096) char records[RING_SIZE];
};

union descriptor {
	struct cmsghdr header;
	char room[CMSG_SPACE(sizeof(int))];
};

int link_fail(struct link *link, int error, const char *format, ...)
{
	va_list args;
	va_start(args, format);
	vsnprintf(link->text, sizeof link->text, format, args);
	va_end(args);
	return error;
}

static int lost(struct link *link)
{
	return link_fail(link, EIO, "the node's agent has ended; writes that were not synced may be lost");
}

static int send_request(struct link *link, struct request request, int fd)
{
	struct iovec packet = {&request, sizeof request};
	struct msghdr message = {.msg_iov = &packet, .msg_iovlen = 1};
	union descriptor control = {.header = {.cmsg_len = CMSG_LEN(sizeof fd), .cmsg_level = SOL_SOCKET, .cmsg_type = SCM_RIGHTS}};
	if (fd >= 0) {
		memcpy(CMSG_DATA(&control.header), &fd, sizeof fd);
		message.msg_control = &control;
		message.msg_controllen = sizeof control;
	}
	while (sendmsg(link->socket, &message, MSG_NOSIGNAL) < 0)
		if (errno != EINTR)
			return errno == EPIPE || errno == ECONNRESET ? lost(link) : link_fail(link, EIO, "cannot reach the agent: %m");
	return 0;
}

/* receive_reply sleeps in the kernel until the agent has answered or ended. */
static int receive_reply(struct link *link, int *fd)
{
	int64_t numbers[2];
	struct iovec packet[] = {{numbers, sizeof numbers}, {link->text, LINK_TEXT}};
	union descriptor control;
	struct msghdr message = {.msg_iov = packet, .msg_iovlen = 2, .msg_control = &control, .msg_controllen = fd ? sizeof control : 0};
	ssize_t n;
	do
		n = recvmsg(link->socket, &message, MSG_CMSG_CLOEXEC);
	while (n < 0 && errno == EINTR);
	if (n < (ssize_t)sizeof numbers)
		return lost(link);
	if (fd && CMSG_FIRSTHDR(&message))
		memcpy(fd, CMSG_DATA(&control.header), sizeof *fd);
	link->text[(size_t)n - sizeof numbers] = 0;
	link->value = numbers[1];
	return (int)numbers[0];
}

static int exchange(struct link *link, struct request request, int sent, int *received)
{
	int error = send_request(link, request, sent);
	return error ? error : receive_reply(link, received);
}

int link_call(struct link *link, struct request request)
{
	return exchange(link, request, -1, NULL);
}

int link_connect(struct link *link, const char *name, uid_t owner)
{
	struct sockaddr_un address = {.sun_family = AF_UNIX};
	size_t length = strlen(name);
	*link = (struct link){.socket = socket(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0)};
	if (link->socket < 0 || length >= sizeof address.sun_path)
		return link_fail(link, EIO, "cannot make a socket for the agent %s: %s", name, strerror(link->socket < 0 ? errno : ENAMETOOLONG));
	memcpy(address.sun_path + 1, name, length);
	while (connect(link->socket, (struct sockaddr *)&address, offsetof(struct sockaddr_un, sun_path) + 1 + length) < 0)
		if (errno != EINTR)
			return link_fail(link, EIO, "the agent %s does not answer: %m", name);

	struct ucred peer;
	socklen_t size = sizeof peer;
	if (getsockopt(link->socket, SOL_SOCKET, SO_PEERCRED, &peer, &size) < 0 || peer.uid != owner)
		return link_fail(link, EACCES, "the socket %s does not belong to user %u", name, (unsigned)owner);
	/* An agent that turns us away says why without being asked. */
	const char *hold = getenv("IOFWD_HOLD"), *closing = getenv("IOFWD_CLOSE");
	bool behind = closing && !strcmp(closing, "behind"), mirrored = closing && !strcmp(closing, "mirrored");
	send_request(link, (struct request){OP_HELLO, {VERSION, hold ? atoll(hold) : 0, behind, mirrored}}, -1);
	return receive_reply(link, NULL);
}

/* share returns new memory and its descriptor, or NULL. The agent takes none that could shrink. */
static void *share(struct link *link, size_t size, int *fd)
{
	void *memory = MAP_FAILED;
	*fd = memfd_create("iofwd", MFD_CLOEXEC | MFD_ALLOW_SEALING);
	if (*fd >= 0 && ftruncate(*fd, (off_t)size) == 0 && fcntl(*fd, F_ADD_SEALS, F_SEAL_SHRINK) == 0)
		memory = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_SHARED, *fd, 0);
	if (memory != MAP_FAILED)
		return memory;
	link_fail(link, ENOMEM, "cannot share %zu bytes of memory with the agent: %m", size);
	if (*fd >= 0)
		close(*fd);
	return NULL;
}

static int replace_bulk(struct link *link, size_t size)
{
	int fd;
	char *bulk = share(link, size, &fd);
	if (!bulk)
		return ENOMEM;
	int error = exchange(link, (struct request){.op = OP_ATTACH}, fd, NULL);
	close(fd);
	if (link->bulk)
		munmap(link->bulk, link->bulk_size);
	if (error)
		munmap(bulk, size);
	link->bulk = error ? NULL : bulk;
	link->bulk_size = error ? 0 : size;
	return error;
}

int link_reserve(struct link *link, size_t size)
{
	if (link->bulk && size <= link->bulk_size)
		return 0;
	return replace_bulk(link, size <= LINK_CHUNK ? LINK_CHUNK : size <= LINK_KEPT ? LINK_KEPT : size);
}

void link_trim(struct link *link)
{
	if (link->bulk_size > LINK_KEPT)
		replace_bulk(link, LINK_CHUNK); /* after a failure, the next call tries again */
}

int link_open(struct link *link, struct request request, bool writing)
{
	int offered = -1, taken = -1;
	struct ring *ring = writing ? share(link, sizeof *ring, &offered) : NULL; /* we can do without */
	int error = exchange(link, request, ring ? offered : -1, &taken);
	if (ring)
		close(offered);
	if (taken >= 0) {
		void *tickets = mmap(NULL, sizeof *link->tickets, PROT_READ | PROT_WRITE, MAP_SHARED, taken, 0);
		close(taken);
		if (tickets != MAP_FAILED) {
			link->ring = ring;
			link->tickets = tickets;
			return error;
		}
	}
	if (ring)
		munmap(ring, sizeof *ring);
	return error;
}

bool link_can_put(const struct link *link, size_t length)
{
	return link->ring && length <= LINK_SMALL && !atomic_load_explicit(&link->ring->through, memory_order_relaxed);
}

int link_put(struct link *link, int64_t position, const void *data, size_t length)
{
	struct ring *ring = link->ring;
	const size_t header = sizeof(struct record), size = (length + 2 * header - 1) / header * header;
	size_t at = link->head % RING_SIZE, skipped = size > RING_SIZE - at ? RING_SIZE - at : 0;
	uint64_t head = link->head + skipped + size;

	if (head - link->tail > RING_SIZE)
		link->tail = atomic_load_explicit(&ring->tail, memory_order_acquire);
	if (head - link->tail > RING_SIZE) {
		int error = link_call(link, (struct request){.op = OP_FLUSH});
		if (error)
			return error;
		link->tail = link->head;
	}
	if (skipped) {
		((struct record *)&ring->records[at])->length = WRAP_MARK;
		at = 0;
	}
	memcpy(&ring->records[at + header], data, length);
	*(struct record *)&ring->records[at] = (struct record){atomic_fetch_add(link->tickets, 1), (uint64_t)position, length, 0};

	/* The agent sets through and then reads the head; we do the opposite. So one of us sees the other. */
	bool nudge = head / NUDGE_EVERY != link->head / NUDGE_EVERY;
	atomic_store(&ring->head, link->head = head);
	if (atomic_load(&ring->through))
		return link_call(link, (struct request){.op = OP_FLUSH});
	return nudge ? send_request(link, (struct request){.op = OP_NUDGE}, -1) : 0;
}

void link_close(struct link *link)
{
	if (link->socket >= 0)
		close(link->socket);
	if (link->bulk)
		munmap(link->bulk, link->bulk_size);
	if (link->ring) {
		munmap(link->ring, sizeof *link->ring);
		munmap((void *)link->tickets, sizeof *link->tickets);
	}
}
