/* usage: netcdf works|refused FILE
 *
 * Uses a name with PnetCDF, which must either do all that it does on a local file, or nothing. */
#include <pnetcdf.h>
#include <string.h>
#include <sys/stat.h>

#include "want.h"

/* create makes a file with so many records, each of one int from every rank. */
static int create(const char *name, int mode, int records)
{
	int file, dimensions[2], variable, error = ncmpi_create(WORLD, name, mode, MPI_INFO_NULL, &file);
	if (error)
		return error;
	OK(ncmpi_def_dim(file, "time", NC_UNLIMITED, &dimensions[0]));
	OK(ncmpi_def_dim(file, "rank", ranks, &dimensions[1]));
	OK(ncmpi_def_var(file, "v", NC_INT, 2, dimensions, &variable));
	OK(ncmpi_enddef(file));
	for (int i = 0; i < records; i++)
		OK(ncmpi_put_var1_int_all(file, variable, (MPI_Offset[]){i, rank}, &(int){records + rank}));
	return ncmpi_close(file);
}

static void works(const char *name)
{
	int file, got;
	MPI_Offset records;
	struct stat status;
	OK(create(name, NC_NOCLOBBER, 500));
	OK(create(name, NC_CLOBBER, 2));
	WANT(create(name, NC_NOCLOBBER, 9) == NC_EEXIST);
	OK(ncmpi_open(WORLD, name, NC_NOWRITE, MPI_INFO_NULL, &file));
	WANT(!ncmpi_inq_dimlen(file, 0, &records) && records == 2);
	WANT(!ncmpi_get_var1_int_all(file, 0, (MPI_Offset[]){1, 0}, &got) && got == 2);
	OK(ncmpi_close(file));
	WANT(!stat(name, &status) && status.st_size < 1000);
}

static void refused(const char *name)
{
	int file, error;
	MPI_File f;
	struct stat status;
	WANT(create(name, NC_CLOBBER, 1) != NC_NOERR);
	WANT(create(name, NC_NOCLOBBER, 1) != NC_NOERR);
	WANT((error = ncmpi_open(WORLD, name, NC_WRITE, MPI_INFO_NULL, &file)) != NC_NOERR && error != NC_ENOENT);

	/* The program may still use the name with MPI-IO itself. */
	OK(MPI_File_open(WORLD, name, MPI_MODE_RDWR | MPI_MODE_CREATE, MPI_INFO_NULL, &f));
	OK(MPI_File_close(&f));

	/* This is how a create begins since PnetCDF 1.13. It counts as PnetCDF's if that is linked in. */
	WANT(rank || lstat(name, &status) < 0);
	error = MPI_File_open(WORLD, name, MPI_MODE_RDWR | MPI_MODE_CREATE, MPI_INFO_NULL, &f);
#ifdef STATIC
	WANT(error == MPI_ERR_UNSUPPORTED_OPERATION);
#else
	WANT(!error && !MPI_File_close(&f));
#endif
}

int main(int argc, char **argv)
{
	MPI_Init(&argc, &argv);
	MPI_Comm_rank(WORLD, &rank);
	MPI_Comm_size(WORLD, &ranks);
	(strcmp(argv[1], "works") ? refused : works)(argv[2]);
	return MPI_Finalize();
}
