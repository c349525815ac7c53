/* Views and data representations. */
#define _GNU_SOURCE
#include <stdlib.h>
#include <string.h>
#include <strings.h>

#include "external.h"
#include "file.h"

static const char *const representations[REPRESENTATIONS] = {"native", "internal", "external32"};

/* A placed type is a datatype as it lies in the file. */
struct placed {
	MPI_Count size, extent;
	struct words description; /* the caller frees description.at */
};

static int place_type(MPI_Datatype type, enum representation representation, struct placed *p)
{
	MPI_Count lower;
	MPI_Datatype layout = type;
	int class = representation == EXTERNAL32 ? external_layout(type, &layout) : MPI_SUCCESS;
	if (class)
		return class;
	PMPI_Type_size_x(layout, &p->size);
	PMPI_Type_get_extent_x(layout, &lower, &p->extent);
	class = type_describe(layout, &p->description);
	if (layout != type)
		type_drop(&layout);
	return class;
}

static int check_arguments(const struct file *f, MPI_Offset displacement, MPI_Datatype etype, MPI_Datatype filetype)
{
	MPI_Count unit, size;
	if (f->amode & MPI_MODE_SEQUENTIAL && displacement != MPI_DISPLACEMENT_CURRENT)
		return fail(MPI_ERR_ARG, "a file that is open for sequential access needs MPI_DISPLACEMENT_CURRENT");
	if (!(f->amode & MPI_MODE_SEQUENTIAL) && displacement < 0)
		return fail(MPI_ERR_ARG, "the displacement is %lld", (long long)displacement);
	if (etype == MPI_DATATYPE_NULL || filetype == MPI_DATATYPE_NULL)
		return fail(AS_NATIVE(MPI_ERR_ARG, MPI_ERR_TYPE), "the etype or the filetype is MPI_DATATYPE_NULL");
	PMPI_Type_size_x(etype, &unit);
	PMPI_Type_size_x(filetype, &size);
	if (unit ? size % unit : size)
		return fail(MPI_ERR_ARG, "the filetype has %lld bytes, which is no multiple of the etype's %lld", (long long)size, (long long)unit);
	return MPI_SUCCESS;
}

static int find_representation(const char *name, enum representation *found)
{
	for (*found = 0; name && *found < REPRESENTATIONS; ++*found)
		if (!strcasecmp(name, representations[*found]))
			return MPI_SUCCESS;
	return fail(MPI_ERR_UNSUPPORTED_DATAREP, "the data representation must be native, internal or external32, not %s", name ? name : "null");
}

/* send_view has the agent check a view, or also take it. */
static int send_view(struct file *f, MPI_Offset displacement, const struct words *type, bool take)
{
	size_t length = type->count * sizeof *type->at;
	pthread_mutex_lock(&f->lock);
	int error = link_reserve(&f->link, length);
	if (!error) {
		memcpy(f->link.bulk, type->at, length);
		error = link_call(&f->link, (struct request){OP_SET_VIEW, {displacement, (int64_t)length, take}});
	}
	if (!error && take)
		f->gapless = f->link.value;
	int class = file_check(f, error);
	link_trim(&f->link);
	pthread_mutex_unlock(&f->lock);
	return class;
}

/* find_current returns the offset in the file at which the shared pointer stands. */
static int find_current(struct file *f, MPI_Offset *displacement)
{
	int64_t position, offset = 0;
	int class = file_get_shared(f, &position);
	if (!class)
		class = file_call(f, (struct request){OP_OFFSET, {position}}, &offset);
	*displacement = offset;
	return class;
}

int file_set_view(struct file *f, MPI_Offset displacement, MPI_Datatype etype, MPI_Datatype filetype, const char *name)
{
	struct placed unit = {0}, tile = {0};
	enum representation representation = NATIVE;
	int class = check_arguments(f, displacement, etype, filetype);
	if (!class)
		class = find_representation(name, &representation);
	if (f->amode & MPI_MODE_SEQUENTIAL && !(class = file_agree(f, class)))
		class = find_current(f, &displacement);
	if (!class)
		class = place_type(etype, representation, &unit);
	if (!class && !type_is_predefined(etype)) /* the rules for a filetype hold for it too */
		class = send_view(f, 0, &unit.description, false);
	if (!class)
		class = place_type(filetype, representation, &tile);
	if (!class)
		class = send_view(f, displacement, &tile.description, false);

	/* If one rank's view is refused, all keep their old ones. */
	if (!(class = file_agree(f, class))) {
		if (!(class = send_view(f, displacement, &tile.description, true))) {
			type_drop(&f->etype);
			type_drop(&f->filetype);
			f->etype = type_keep(etype);
			f->filetype = type_keep(filetype);
			f->etype_size = unit.size ? unit.size : 1;
			f->displacement = displacement;
			f->representation = representation;
			f->position = 0;
		}
		class = file_agree(f, class || f->rank ? class : file_set_shared(f, 0));
	}
	free(unit.description.at);
	free(tile.description.at);
	return class;
}

int file_get_view(struct file *f, MPI_Offset *displacement, MPI_Datatype *etype, MPI_Datatype *filetype, char *representation)
{
	if (!displacement || !etype || !filetype || !representation)
		return fail_null();
	*displacement = f->displacement;
	*etype = type_keep(f->etype);
	*filetype = type_keep(f->filetype);
	strcpy(representation, representations[f->representation]);
	return MPI_SUCCESS;
}

int file_get_type_extent(struct file *f, MPI_Datatype type, MPI_Aint *small, MPI_Count *large)
{
	struct placed p = {0};
	if (type == MPI_DATATYPE_NULL)
		return fail(MPI_ERR_TYPE, "the datatype is MPI_DATATYPE_NULL");
	int class = small || large ? place_type(type, f->representation, &p) : fail_null();
	if (!class && small)
		*small = (MPI_Aint)p.extent;
	if (!class && large)
		*large = p.extent;
	free(p.description.at);
	return class;
}
