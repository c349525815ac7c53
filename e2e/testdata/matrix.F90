! usage: matrix FILE
! Each rank writes its rows of a matrix through a view, and reads another rank's back.
program matrix
#ifdef F08
  use mpi_f08
#else
  use mpi
#endif
  implicit none
  integer, parameter :: rows = 50, columns = 3000
#ifdef F08
  type(MPI_File) :: file
  type(MPI_Datatype) :: slab
  type(MPI_Status) :: status
  type(MPI_Request) :: request
#else
  integer :: file, slab, status(MPI_STATUS_SIZE), request
#endif
  integer :: rank, ranks, other, count, error, i
  integer(kind=MPI_OFFSET_KIND) :: size
  integer(kind=MPI_OFFSET_KIND), parameter :: header = 64
  double precision :: mine(rows * columns), got(rows * columns)
  character(len=4096) :: name

  call MPI_Init(error)
  call MPI_Comm_rank(MPI_COMM_WORLD, rank, error)
  call MPI_Comm_size(MPI_COMM_WORLD, ranks, error)
  call get_command_argument(1, name)
  call MPI_File_open(MPI_COMM_WORLD, trim(name), MPI_MODE_RDWR + MPI_MODE_CREATE, MPI_INFO_NULL, file, error)
  if (error /= MPI_SUCCESS) error stop 'cannot open'
  call MPI_File_set_errhandler(file, MPI_ERRORS_ARE_FATAL, error)
  call MPI_File_set_size(file, header + 8 * rows * columns * ranks, error)

  got(1) = rank
  call MPI_File_write_ordered(file, got, 1, MPI_DOUBLE_PRECISION, status, error)
  mine = [(rank * 1d6 + i, i = 1, rows * columns)]
  call look_through(rank)
  call MPI_File_write_all(file, mine, rows * columns, MPI_DOUBLE_PRECISION, MPI_STATUS_IGNORE, error)
  call MPI_File_sync(file, error)
  call MPI_Barrier(MPI_COMM_WORLD, error)
  call MPI_File_sync(file, error)

  other = mod(rank + 1, ranks)
  call look_through(other)
  call MPI_File_iread(file, got, rows * columns, MPI_DOUBLE_PRECISION, request, error)
  call MPI_Wait(request, status, error)
  call MPI_Get_count(status, MPI_DOUBLE_PRECISION, count, error)
  call MPI_File_get_size(file, size, error)
  if (count /= rows * columns .or. size /= header + 8 * count * ranks) error stop 'wrong count or size'
  if (any(abs(got - mine - (other - rank) * 1d6) > 0)) error stop 'wrong values'
  call MPI_File_close(file, error)
  call MPI_Finalize(error)

contains

  subroutine look_through(owner)
    integer, intent(in) :: owner
    call MPI_Type_create_subarray(2, [rows * ranks, columns], [rows, columns], [rows * owner, 0], &
                                  MPI_ORDER_FORTRAN, MPI_DOUBLE_PRECISION, slab, error)
    call MPI_Type_commit(slab, error)
    call MPI_File_set_view(file, header, MPI_DOUBLE_PRECISION, slab, 'native', MPI_INFO_NULL, error)
    call MPI_Type_free(slab, error)
  end subroutine

end program
