/* Converting numbers to and from external32. */
#define _GNU_SOURCE
#include "external.h"

#include <endian.h>
#include <float.h>
#include <stdlib.h>
#include <string.h>

#include "errors.h"

#if LDBL_MANT_DIG == 113
typedef long double quadruple;
#else
typedef __float128 quadruple;
#endif

/* turn copies count numbers of size bytes, from the machine's order to big-endian or back. */
static void turn(char *to, const char *from, int size, int64_t count)
{
#define TURN(bits) \
	for (uint##bits##_t value; count > 0; count--, from += sizeof value, to += sizeof value) { \
		memcpy(&value, from, sizeof value); \
		value = htobe##bits(value); \
		memcpy(to, &value, sizeof value); \
	}
	if (size == 1 || BYTE_ORDER == BIG_ENDIAN)
		memcpy(to, from, (size_t)(size * count));
	else if (size == 2)
		TURN(16)
	else if (size == 4)
		TURN(32)
	else if (size == 8)
		TURN(64)
	else
		for (int64_t i = 0; i < size * count; i++)
			to[i] = from[i - i % size + size - 1 - i % size];
#undef TURN
}

/* resize copies a big-endian integer into more or fewer bytes, and reports whether it fits. */
static bool resize(char *to, int to_size, const char *from, int from_size, bool is_signed)
{
	int common = to_size < from_size ? to_size : from_size;
	char fill = is_signed && from[from_size - common] & 0x80 ? (char)0xff : 0;
	memset(to, fill, (size_t)(to_size - common));
	memcpy(to + to_size - common, from + from_size - common, (size_t)common);
	for (int i = 0; i < from_size - common; i++)
		if (from[i] != fill)
			return false;
	return true;
}

/* encode and decode convert one number whose two forms differ in more than their order. */
static bool encode(const struct run *r, char *external, const char *native)
{
	char big[sizeof(int64_t)];
	if (r->kind == LONG_DOUBLE) {
		long double value;
		memcpy(&value, native, sizeof value);
		turn(external, (const char *)&(quadruple){value}, r->external, 1);
		return true;
	}
	turn(big, native, r->native, 1);
	return resize(external, r->external, big, r->native, r->kind == SIGNED);
}

static bool decode(const struct run *r, char *native, const char *external)
{
	char big[sizeof(int64_t)];
	if (r->kind == LONG_DOUBLE) {
		quadruple value;
		turn((char *)&value, external, r->external, 1);
		memcpy(native, &(long double){(long double)value}, sizeof(long double));
		return true;
	}
	bool fits = resize(big, r->native, external, r->external, r->kind == SIGNED);
	turn(native, big, r->native, 1);
	return fits;
}

/* convert converts the whole numbers among length bytes of external32. */
static int convert(const struct signature *s, bool encoding, char *to, const char *from, int64_t length)
{
	for (size_t i = 0; length >= s->runs[i].external; i = (i + 1) % s->count) {
		const struct run *r = &s->runs[i];
		int to_size = encoding ? r->external : r->native, from_size = encoding ? r->native : r->external;
		int64_t count = length / r->external;
		if (s->count > 1 && count > r->count)
			count = r->count;
		if (r->kind != LONG_DOUBLE && to_size == from_size)
			turn(to, from, to_size, count);
		else
			for (int64_t k = 0; k < count; k++)
				if (!(encoding ? encode : decode)(r, to + k * to_size, from + k * from_size))
					return fail(MPI_ERR_CONVERSION, "a value does not fit the %d bytes that its type has in %s", to_size, encoding ? "external32" : "memory");
		if (count < r->count)
			break;
		to += count * to_size, from += count * from_size, length -= count * r->external;
	}
	return MPI_SUCCESS;
}

int64_t external_in_memory(const struct conversion *c, int64_t length)
{
	const struct signature *s = &c->signature;
	int64_t bytes = length / s->external * s->native;
	length %= s->external;
	for (const struct run *r = s->runs;; r++) {
		if (length < r->count * r->external)
			return bytes + length / r->external * r->native;
		bytes += r->count * r->native, length -= r->count * r->external;
	}
}

int external_wrap(struct buffer *b, struct conversion *c)
{
	if (!b->bytes)
		return MPI_SUCCESS;
	c->memory = *b;
	int class = signature_of(b->type, &c->signature);
	if (class)
		return class;

	/* Memory without gaps can be cut after any repeat of the signature, and other memory between elements. */
	struct signature *s = &c->signature;
	if (s->count == 1)
		s->native = s->runs->native, s->external = s->runs->external, s->runs->count = 1;
	b->size = b->contiguous ? s->external : b->size / s->native * s->external;
	b->bytes = b->bytes / s->native * s->external;
	b->contiguous = false;
	b->conversion = c;
	return MPI_SUCCESS;
}

int external_pack(const struct conversion *c, int64_t offset, void *to, int64_t length, MPI_Comm comm)
{
	int64_t start = external_in_memory(c, offset), bytes = external_in_memory(c, length);
	if (c->memory.contiguous)
		return convert(&c->signature, true, to, c->memory.start + start, length);
	char *packed = malloc((size_t)bytes + 1);
	int class = packed ? buffer_pack(&c->memory, start, packed, bytes, comm) : fail(MPI_ERR_NO_MEM, "there is no memory to convert to external32");
	if (!class)
		class = convert(&c->signature, true, to, packed, length);
	free(packed);
	return class;
}

int external_unpack(const struct conversion *c, int64_t offset, const void *from, int64_t length, MPI_Comm comm)
{
	int64_t start = external_in_memory(c, offset), bytes = external_in_memory(c, length);
	if (c->memory.contiguous)
		return convert(&c->signature, false, c->memory.start + start, from, length);
	char *packed = malloc((size_t)bytes + 1);
	int class = packed ? convert(&c->signature, false, packed, from, length) : fail(MPI_ERR_NO_MEM, "there is no memory to convert from external32");
	if (!class)
		class = buffer_unpack(&c->memory, start, packed, bytes, comm);
	free(packed);
	return class;
}
