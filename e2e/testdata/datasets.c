/* usage: datasets FILE
 *
 * Writes contiguous, chunked and compressed HDF5 datasets, collectively and independently, over fill
 * values, and passes numbers from rank to rank through one more. Then it opens the file again, and each rank
 * checks another's columns. */
#include <hdf5.h>
#include <stdio.h>
#include <stdlib.h>

enum { ROWS = 600, COLUMNS = 100, DATASETS = 5 };

static int rank, ranks;
static double data[ROWS][COLUMNS];

static hid_t must(hid_t result)
{
	if (result < 0)
		MPI_Abort(MPI_COMM_WORLD, 1);
	return result;
}

static double value(int dataset, int owner, int row, int column)
{
	return dataset * 1e8 + owner * 1e6 + row * COLUMNS + column;
}

static hid_t create(hid_t file, const char *name, int n)
{
	hid_t space = H5Screate_simple(2, (hsize_t[]){ROWS + 1, COLUMNS * (hsize_t)ranks}, NULL), layout = H5Pcreate(H5P_DATASET_CREATE);
	H5Pset_fill_value(layout, H5T_NATIVE_DOUBLE, &(double){-1});
	if (n >= 2)
		H5Pset_chunk(layout, 2, (hsize_t[]){64, 70});
	if (n == 4)
		H5Pset_deflate(layout, 1);
	hid_t dataset = must(H5Dcreate2(file, name, H5T_NATIVE_DOUBLE, space, H5P_DEFAULT, layout, H5P_DEFAULT));
	hid_t scalar = H5Screate(H5S_SCALAR), attribute = must(H5Acreate2(dataset, "number", H5T_NATIVE_INT, scalar, H5P_DEFAULT, H5P_DEFAULT));
	must(H5Awrite(attribute, H5T_NATIVE_INT, &n) | H5Aclose(attribute));
	return dataset;
}

/* relay has the ranks add to one number in turn, with only a barrier between them. */
static void relay(hid_t file)
{
	hid_t dataset = must(H5Dcreate2(file, "relay", H5T_NATIVE_INT, H5Screate(H5S_SCALAR), H5P_DEFAULT, H5P_DEFAULT, H5P_DEFAULT));
	for (int turn = 0; turn < 2 * ranks; turn++) {
		int number = 0;
		MPI_Barrier(MPI_COMM_WORLD);
		if (turn % ranks != rank)
			continue;
		if (turn > 0)
			must(H5Dread(dataset, H5T_NATIVE_INT, H5S_ALL, H5S_ALL, H5P_DEFAULT, &number));
		if (number != turn)
			must(-fprintf(stderr, "at turn %d the relay holds %d\n", turn, number));
		number++;
		must(H5Dwrite(dataset, H5T_NATIVE_INT, H5S_ALL, H5S_ALL, H5P_DEFAULT, &number));
	}
	must(H5Dclose(dataset));
}

static void pass(hid_t file, int writing)
{
	int owner = writing ? rank : (rank + 1) % ranks;
	for (int n = 0; n < DATASETS; n++) {
		char name[16];
		snprintf(name, sizeof name, "set%d", n);
		hid_t dataset = writing ? create(file, name, n) : must(H5Dopen2(file, name, H5P_DEFAULT));
		hid_t space = H5Dget_space(dataset), memory = H5Screate_simple(2, (hsize_t[]){ROWS, COLUMNS}, NULL), how = H5Pcreate(H5P_DATASET_XFER);
		H5Sselect_hyperslab(space, H5S_SELECT_SET, (hsize_t[]){0, COLUMNS * (hsize_t)owner}, NULL, (hsize_t[]){ROWS, COLUMNS}, NULL);
		H5Pset_dxpl_mpio(how, n % 2 ? H5FD_MPIO_INDEPENDENT : H5FD_MPIO_COLLECTIVE);
		if (!writing)
			must(H5Dread(dataset, H5T_NATIVE_DOUBLE, memory, space, how, data));
		for (int row = 0; row < ROWS; row++)
			for (int column = 0; column < COLUMNS; column++)
				if (writing)
					data[row][column] = value(n, owner, row, column);
				else if (data[row][column] != value(n, owner, row, column))
					must(-fprintf(stderr, "%s is wrong at %d, %d\n", name, row, column));
		if (writing)
			must(H5Dwrite(dataset, H5T_NATIVE_DOUBLE, memory, space, how, data));
		must(H5Dclose(dataset));
	}
	if (writing)
		relay(file);
	must(H5Fclose(file));
}

int main(int argc, char **argv)
{
	MPI_Init(&argc, &argv);
	MPI_Comm_rank(MPI_COMM_WORLD, &rank);
	MPI_Comm_size(MPI_COMM_WORLD, &ranks);
	hid_t parallel = H5Pcreate(H5P_FILE_ACCESS);
	H5Pset_fapl_mpio(parallel, MPI_COMM_WORLD, MPI_INFO_NULL);
	pass(must(H5Fcreate(argv[1], H5F_ACC_TRUNC, H5P_DEFAULT, parallel)), 1);
	pass(must(H5Fopen(argv[1], H5F_ACC_RDONLY, parallel)), 0);
	H5Pclose(parallel);
	return MPI_Finalize();
}
