#!/bin/bash
#SBATCH --nodes=18
#SBATCH --exclusive
#SBATCH --signal=B:TERM@300
#
# Runs an MPI program with I/O nodes of its own, without root: sbatch slurm.sh DIR PROGRAM [ARGUMENT...]
# The first nodes of the allocation serve DIR to the others, where the program names it iofwd:/.
set -euo pipefail
root=$1
shift
psets=${PSETS:-2} tasks_per_node=${TASKS_PER_NODE:-4}

mapfile -t hosts < <(scontrol show hostnames "$SLURM_JOB_NODELIST")
ions=("${hosts[@]:0:psets}") computes=("${hosts[@]:psets}")
commas() { local IFS=,; echo "$*"; }

# The nodes share the home directory, and with it the key and this file.
key=$(iofwd key)
export IOFWD_CONFIG=${key%/*}/job-$SLURM_JOB_ID.toml
for ((i = 0; i < psets; i++)); do
	first=$((i * ${#computes[@]} / psets)) last=$(((i + 1) * ${#computes[@]} / psets))
	printf '[[pset]]\nnodes = "%s"\nion = "%s"\n' "$(commas "${computes[@]:first:last-first}")" "${ions[i]}"
done >"$IOFWD_CONFIG"

srun --nodelist="$(commas "${ions[@]}")" --nodes="$psets" --ntasks="$psets" \
	iofwd serve --root "$root" --listen 0.0.0.0:7600 --cache "${CACHE:-16G}" &
daemons=$! program=

# This runs however the job ends, and five minutes before its time is up.
finish() {
	status=$?
	[[ -z $program ]] || { kill "$program" 2>/dev/null && wait "$program"; } || true
	for ion in "${ions[@]}"; do
		iofwd drain --ion "$ion" || status=1
	done
	kill "$daemons" 2>/dev/null && wait "$daemons" || true
	rm -f "$IOFWD_CONFIG"
	exit "$status"
}
trap finish EXIT
trap 'exit 143' TERM

for ion in "${ions[@]}"; do
	until iofwd status --ion "$ion" >/dev/null 2>&1; do
		kill -0 "$daemons"
		sleep 1
	done
done

srun --nodelist="$(commas "${computes[@]}")" --nodes=${#computes[@]} --ntasks-per-node="$tasks_per_node" cnclient run -- "$@" &
program=$!
wait "$program"
