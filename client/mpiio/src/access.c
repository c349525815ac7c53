/* Reading and writing. */
#define _GNU_SOURCE
#include <stdlib.h>

#include "external.h"
#include "file.h"

static int check(const struct file *f, const struct access *a, struct buffer *b, struct conversion *c, int64_t *position)
{
	int class = buffer_init(b, a->memory, a->count, a->type);
	if (!class && f->representation == EXTERNAL32)
		class = external_wrap(b, c);
	if (!class && a->kind & AT)
		class = file_position(f, a->offset, position);
	if (class)
		return class;
	if (b->bytes % f->etype_size)
		return fail(MPI_ERR_IO, "%lld bytes are no whole number of the view's etype, which has %lld", (long long)b->bytes, (long long)f->etype_size);
	if (f->amode & (a->kind & WRITING ? MPI_MODE_RDONLY : MPI_MODE_WRONLY))
		return a->kind & WRITING ? fail(MPI_ERR_READ_ONLY, "the file is open only for reading") : fail(MPI_ERR_ACCESS, "the file is open only for writing");
	if (*position > INT64_MAX - b->bytes)
		return fail(MPI_ERR_ARG, "the access ends past the largest file size");
	return a->kind & SHARED ? MPI_SUCCESS : file_check_random(f);
}

static int pack(const struct file *f, const struct buffer *b, int64_t offset, int64_t length)
{
	return b->conversion ? external_pack(b->conversion, offset, f->link.bulk, length, f->comm) : buffer_pack(b, offset, f->link.bulk, length, f->comm);
}

static int unpack(const struct file *f, const struct buffer *b, int64_t offset, int64_t length)
{
	return b->conversion ? external_unpack(b->conversion, offset, f->link.bulk, length, f->comm) : buffer_unpack(b, offset, f->link.bulk, length, f->comm);
}

/* chunk returns how much goes through the bulk area at a time. */
static int64_t chunk(const struct file *f, const struct buffer *b)
{
	if (f->atomic || b->bytes <= LINK_CHUNK)
		return b->bytes;
	if (b->contiguous)
		return LINK_CHUNK;
	return b->size > LINK_CHUNK ? b->size : LINK_CHUNK / b->size * b->size;
}

static int write_here(struct file *f, const struct buffer *b, int64_t position)
{
	struct link *link = &f->link;
	bool small = !f->atomic && link_can_put(link, (size_t)b->bytes);
	if (small && b->contiguous)
		return file_check(f, link_put(link, position, b->start, (size_t)b->bytes));

	int64_t most = chunk(f, b);
	int class = file_check(f, link_reserve(link, (size_t)most));
	for (int64_t done = 0, n; !class && done < b->bytes; done += n) {
		n = b->bytes - done < most ? b->bytes - done : most;
		if (!(class = pack(f, b, done, n)))
			class = file_check(f, small ? link_put(link, position, link->bulk, (size_t)n)
						    : link_call(link, (struct request){OP_WRITE, {position + done, n}}));
	}
	return class;
}

static int read_here(struct file *f, const struct buffer *b, int64_t position, int64_t *done)
{
	struct link *link = &f->link;
	int64_t most = chunk(f, b);
	int class = file_check(f, link_reserve(link, (size_t)most));
	for (bool more = true; !class && more && *done < b->bytes;) {
		int64_t n = b->bytes - *done < most ? b->bytes - *done : most;
		if ((class = file_check(f, link_call(link, (struct request){OP_READ, {position + *done, n}}))))
			break;
		more = link->value == n;
		class = unpack(f, b, *done, link->value);
		*done += link->value;
	}
	return class;
}

/* write_united meets the node's other ranks, whose views the agent unites with this one. */
static int write_united(struct file *f, const struct buffer *b, int64_t position)
{
	int class = file_check(f, link_reserve(&f->link, (size_t)b->bytes));
	if (!class)
		class = pack(f, b, 0, b->bytes);
	int met = file_check(f, link_call(&f->link, (struct request){OP_WRITE_ALL, {position, class ? 0 : b->bytes}}));
	return class ? class : met;
}

/* gather begins a collective call, and finds out whether all ranks' bytes fit their bulk areas. */
static int gather(struct file *f, int class, const struct buffer *b, bool *all_fit)
{
	int64_t all[] = {class, b->bytes};
	if (f->ranks > 1 && PMPI_Allreduce(MPI_IN_PLACE, all, 2, MPI_INT64_T, MPI_MAX, f->comm))
		return fail(MPI_ERR_OTHER, "the ranks cannot reach each other");
	*all_fit = all[1] <= LINK_KEPT;
	return cause_share(f->causes, class, (int)all[0]);
}

/* take_turn moves the shared pointer past all ranks' bytes, and finds this one's among them. */
static int take_turn(struct file *f, int64_t bytes, int64_t *position)
{
	int64_t through, outcome[2] = {0};
	PMPI_Scan(&bytes, &through, 1, MPI_INT64_T, MPI_SUM, f->comm);
	if (f->rank == f->ranks - 1)
		outcome[0] = file_call(f, (struct request){OP_POINTER, {through}}, &outcome[1]);
	PMPI_Bcast(outcome, 2, MPI_INT64_T, f->ranks - 1, f->comm);
	*position = outcome[1] + through - bytes;
	return cause_share(f->causes, f->rank == f->ranks - 1 ? (int)outcome[0] : MPI_SUCCESS, (int)outcome[0]);
}

/* advance moves the individual pointer. The standard says by what was asked for, but ROMIO stops
 * at the end of the file if there are no gaps, and its users' programs may count on that. */
static void advance(struct file *f, const struct buffer *b, int64_t done)
{
	f->position += AS_NATIVE(true, false) && f->gapless && b->contiguous ? done : b->bytes;
}

static int move_locked(struct file *f, const struct access *a, struct conversion *c, int64_t *done)
{
	struct buffer b;
	int64_t position = 0;
	bool united = false, individual = !(a->kind & (AT | SHARED));
	int class = check(f, a, &b, c, &position);
	*done = 0;
	if (a->kind & COLLECTIVE)
		class = gather(f, class, &b, &united);
	if (!class && a->kind & SHARED)
		class = a->kind & COLLECTIVE ? take_turn(f, b.bytes, &position) : file_call(f, (struct request){OP_POINTER, {b.bytes}}, &position);
	if (class)
		return class;

	if (individual)
		position = f->position;
	united = united && a->kind & WRITING && f->several_agents && !f->atomic;
	if (united)
		class = write_united(f, &b, position);
	else if (b.bytes)
		class = a->kind & WRITING ? write_here(f, &b, position) : read_here(f, &b, position, done);
	if (!class && a->kind & WRITING)
		*done = b.bytes;
	if (!class && individual)
		advance(f, &b, *done);
	link_trim(&f->link);

	if (!(a->kind & COLLECTIVE))
		return class;
	if (!class && a->kind & WRITING && f->several_agents && !united) /* so that no later write can pass it */
		class = file_call(f, (struct request){OP_FLUSH, {1}}, NULL);
	return file_agree(f, class);
}

/* The lock is held over all of a collective call. Another thread's call in the midst of it could wait
 * for a node that is waiting for this one. */
static int move(struct file *f, const struct access *a, int64_t *done)
{
	struct conversion c = {0};
	pthread_mutex_lock(&f->lock);
	int class = move_locked(f, a, &c, done);
	pthread_mutex_unlock(&f->lock);
	if (*done && c.signature.count) /* a status counts the bytes in memory */
		*done = external_in_memory(&c, *done);
	free(c.signature.runs);
	return class;
}

static void set_status(MPI_Status *status, int64_t bytes)
{
	if (status != MPI_STATUS_IGNORE) {
		PMPI_Status_set_elements_x(status, MPI_BYTE, bytes);
		PMPI_Status_set_cancelled(status, 0);
	}
}

int file_access(struct file *f, struct access a, MPI_Status *status)
{
	int64_t done;
	int class = move(f, &a, &done);
	set_status(status, done);
	return class;
}

static int query_request(void *done, MPI_Status *status)
{
	set_status(status, *(int64_t *)done);
	status->MPI_SOURCE = status->MPI_TAG = MPI_UNDEFINED;
	return MPI_SUCCESS;
}

static int free_request(void *done)
{
	free(done);
	return MPI_SUCCESS;
}

static int cancel_request(void *done, int complete)
{
	(void)done, (void)complete;
	return MPI_SUCCESS;
}

/* The agent works in the background as it is, so the call is made at once. It must not wait for
 * other ranks, so a collective one is made as an independent one. */
int file_start(struct file *f, struct access a, MPI_Request *request)
{
	if (!request)
		return fail_null();
	int64_t *done = malloc(sizeof *done);
	a.kind &= ~COLLECTIVE;
	*request = MPI_REQUEST_NULL;
	int class = done ? move(f, &a, done) : MPI_ERR_NO_MEM;
	if (!class && PMPI_Grequest_start(query_request, free_request, cancel_request, done, request))
		class = MPI_ERR_OTHER;
	if (class)
		free(done);
	else
		PMPI_Grequest_complete(*request);
	return class;
}

int file_begin(struct file *f, struct access a)
{
	if (f->splitting)
		return fail(MPI_ERR_IO, "a split collective call has begun already");
	int class = move(f, &a, &f->split_bytes);
	f->splitting = !class;
	return class;
}

int file_end(struct file *f, MPI_Status *status)
{
	if (!f->splitting)
		return fail(MPI_ERR_IO, "no split collective call has begun");
	f->splitting = false;
	set_status(status, f->split_bytes);
	return MPI_SUCCESS;
}
