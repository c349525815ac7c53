package group

import (
	"fmt"
	"os"
	"slices"
	"strconv"
)

type variables struct{ rank, size string }

// launchers lists the variables in which programs are told their rank and their
// number. MPI's come first: under mpirun in a Slurm job, Slurm's describe the job.
var launchers = [...]variables{
	{"OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"},
	{"PMI_RANK", "PMI_SIZE"},
	{"SLURM_PROCID", "SLURM_STEP_NUM_TASKS"},
	{"SLURM_PROCID", "SLURM_NTASKS"},
}

// Launched returns the rank and size that mpirun or srun has given this process. The
// size is 0 if there is no sign of either.
func Launched() (rank, size int, err error) {
	for _, names := range launchers {
		rankText, sizeText := os.Getenv(names.rank), os.Getenv(names.size)
		if rankText == "" || sizeText == "" {
			continue
		}
		rank, badRank := strconv.Atoi(rankText)
		size, badSize := strconv.Atoi(sizeText)
		if badRank != nil || badSize != nil || rank < 0 || rank >= size {
			return 0, 0, fmt.Errorf("%s=%q and %s=%q are no rank and size", names.rank, rankText, names.size, sizeText)
		}
		return rank, size, nil
	}
	return 0, 0, nil
}

// Unlaunched reports that neither mpirun nor srun has started this process. In a batch
// script it has Slurm's variables for the whole job all the same.
func Unlaunched() bool {
	return !slices.ContainsFunc(launchers[:len(launchers)-1], func(names variables) bool { return os.Getenv(names.size) != "" })
}
