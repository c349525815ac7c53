package mpiio

import (
	"debug/elf"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
)

// The two families of MPI libraries, by the suffix of their compilers where both are installed. A
// library that is built for one would crash a program of the other.
const mpich, openMPI = "mpich", "openmpi"

var libraries = map[string]*regexp.Regexp{
	mpich:   regexp.MustCompile(`^lib(mpich|mpifort|mpi\.so\.12$|hdf5_mpich)`),
	openMPI: regexp.MustCompile(`^lib(mpi_mpifh|mpi_usempi|mpi\.so\.[2-9]\d$|hdf5_openmpi)`),
}

// Compiler returns the name of the MPI compiler that fits a program, which may be empty. That is
// mpicc, unless it is of another family than the program or its launcher.
func Compiler(program string) string {
	family := familyOf(program)
	if usual, err := exec.LookPath("mpicc"); family == "" || err == nil && isOpenMPI(usual) == (family == openMPI) {
		return "mpicc"
	}
	return "mpicc." + family
}

func isOpenMPI(compiler string) bool {
	real, _ := filepath.EvalSymlinks(compiler) // it was just found
	return filepath.Base(real) == "opal_wrapper"
}

func familyOf(program string) string {
	if path, err := exec.LookPath(program); err == nil {
		if f, err := elf.Open(path); err == nil {
			defer f.Close()                    //nolint:errcheck // it was only read
			needed, _ := f.ImportedLibraries() // without them, the launcher decides
			for family, pattern := range libraries {
				if slices.ContainsFunc(needed, pattern.MatchString) {
					return family
				}
			}
		}
	}
	switch {
	case os.Getenv("OMPI_COMM_WORLD_SIZE") != "":
		return openMPI
	case os.Getenv("MPI_LOCALNRANKS") != "":
		return mpich
	}
	return ""
}
