// swmr writes or follows a growing HDF5 dataset in single-writer, multiple-reader mode.
//
//   swmr write FILE   adds one row for each line of its standard input
//   swmr read FILE N  waits until it has seen N rows, and checks them
//
// Each says on its standard error how many rows it has got to.
#include <hdf5.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

// must ends the program if an HDF5 call has failed. The library has then said why.
static hid_t must(hid_t result) {
	if (result < 0)
		exit(1);
	return result;
}

// select_row returns the dataset's space with one row selected.
static hid_t select_row(hid_t set, hsize_t row) {
	hsize_t one = 1;
	hid_t space = must(H5Dget_space(set));
	must(H5Sselect_hyperslab(space, H5S_SELECT_SET, &row, NULL, &one, NULL));
	return space;
}

static void write_rows(const char *path, hid_t one_row) {
	hsize_t rows = 0, unlimited = H5S_UNLIMITED, chunk = 64;
	hid_t access = must(H5Pcreate(H5P_FILE_ACCESS)), layout = must(H5Pcreate(H5P_DATASET_CREATE));
	must(H5Pset_libver_bounds(access, H5F_LIBVER_LATEST, H5F_LIBVER_LATEST));
	must(H5Pset_chunk(layout, 1, &chunk));
	hid_t file = must(H5Fcreate(path, H5F_ACC_TRUNC, H5P_DEFAULT, access));
	hid_t space = must(H5Screate_simple(1, &rows, &unlimited));
	hid_t set = must(H5Dcreate2(file, "rows", H5T_NATIVE_INT, space, H5P_DEFAULT, layout, H5P_DEFAULT));
	must(H5Fstart_swmr_write(file));
	fprintf(stderr, "0 rows\n");
	for (char line[8]; fgets(line, sizeof line, stdin);) {
		int value = 100 + (int)rows++;
		must(H5Dset_extent(set, &rows));
		must(H5Dwrite(set, H5T_NATIVE_INT, one_row, select_row(set, rows - 1), H5P_DEFAULT, &value));
		must(H5Dflush(set));
		fprintf(stderr, "%d rows\n", (int)rows);
	}
	must(H5Dclose(set));
	must(H5Fclose(file));
}

static void read_rows(const char *path, hid_t one_row, int wanted) {
	hid_t file = must(H5Fopen(path, H5F_ACC_RDONLY | H5F_ACC_SWMR_READ, H5P_DEFAULT));
	hid_t set = must(H5Dopen2(file, "rows", H5P_DEFAULT));
	fprintf(stderr, "0 rows\n");
	for (int seen = 0; seen < wanted; usleep(20000)) {
		must(H5Drefresh(set));
		hid_t space = must(H5Dget_space(set));
		for (int value; seen < H5Sget_simple_extent_npoints(space); fprintf(stderr, "%d rows\n", ++seen)) {
			must(H5Dread(set, H5T_NATIVE_INT, one_row, select_row(set, seen), H5P_DEFAULT, &value));
			if (value != 100 + seen) {
				fprintf(stderr, "row %d holds %d\n", seen, value);
				exit(1);
			}
		}
		must(H5Sclose(space));
	}
}

int main(int argc, char **argv) {
	hsize_t one = 1;
	hid_t one_row = must(H5Screate_simple(1, &one, NULL));
	if (argc == 3 && strcmp(argv[1], "write") == 0)
		write_rows(argv[2], one_row);
	else if (argc == 4 && strcmp(argv[1], "read") == 0)
		read_rows(argv[2], one_row, atoi(argv[3]));
	else
		return 2;
	return 0;
}
