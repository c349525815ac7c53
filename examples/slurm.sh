#!/bin/bash
#SBATCH --nodes=18
#SBATCH --exclusive
#SBATCH --signal=B:TERM@300
#
# Runs an MPI program with I/O nodes of its own, without root: sbatch slurm.sh DIR PROGRAM [ARGUMENT...]
# The first nodes of the allocation serve DIR to the others, where the program names it iofwd:/.
#
# Five minutes before the time is up, the program gets SIGTERM and may write a checkpoint. However it
# ends, the agents and then the daemons store what they hold. The job fails if any of the three fails.
set -euo pipefail
root=$1
shift
psets=${PSETS:-2} tasks_per_node=${TASKS_PER_NODE:-4}

mapfile -t hosts < <(scontrol show hostnames "$SLURM_JOB_NODELIST")
ions=("${hosts[@]:0:psets}") computes=("${hosts[@]:psets}")
if ((${#computes[@]} < psets)); then
	echo "$psets psets need at least $((2 * psets)) nodes, but the job has ${#hosts[@]}" >&2
	exit 1
fi
commas() { local IFS=,; echo "$*"; }

# The nodes share the home directory, and with it the key and this file.
key=$(iofwd key) scratch=$(mktemp -d)
export IOFWD_CONFIG=${key%/*}/job-$SLURM_JOB_ID.toml
for ((i = 0; i < psets; i++)); do
	first=$((i * ${#computes[@]} / psets)) last=$(((i + 1) * ${#computes[@]} / psets))
	printf '[[pset]]\nnodes = "%s"\nion = "%s"\n' "$(commas "${computes[@]:first:last-first}")" "${ions[i]}"
done >"$IOFWD_CONFIG"

# A service must outlast the signals that end the program. So its task is this shell, which ignores
# them, and which stops the service when a line arrives on standard input.
shielded() {
	trap '' HUP INT TERM USR1 USR2
	"$@" &
	local service=$!
	{ read -r; kill "$service"; } <&0 &>/dev/null &
	wait "$service"
}

# start NAME NODES COMMAND... runs a service on each of the nodes, and returns when all of them serve.
# It is a step of its own, because Slurm kills all that is left of the program's step.
# srun answers SIGTERM by killing its tasks, so setsid keeps it out of this script's process group.
declare -A sruns inputs
start() {
	local name=$1 nodes=$2 log=$scratch/$1.log count input
	shift 2
	count=$(scontrol show hostnames "$nodes" | wc -l)
	mkfifo "$scratch/$name"
	exec {input}<>"$scratch/$name"
	touch "$log"
	setsid srun --job-name="$name" --nodelist="$nodes" --nodes="$count" --ntasks="$count" --ntasks-per-node=1 \
		--overlap --cpu-bind=none --mpi=none --kill-on-bad-exit=0 --wait=0 \
		bash -c "$(declare -f shielded); shielded \"\$@\"" "$name" "$@" <&"$input" 2> >(trap '' TERM USR1 USR2; tee "$log" >&2) &
	sruns[$name]=$! inputs[$name]=$input
	local deadline=$((SECONDS + 120))
	until (($(grep -c msg=serving "$log") >= count)); do
		if ((SECONDS > deadline)) || ! kill -0 "${sruns[$name]}" 2>/dev/null; then
			echo "the $name have not started" >&2
			exit 1
		fi
		sleep 0.2
	done
}

# stop NAME has a service store all that it holds, and fails if it could not.
stop() {
	[[ -v sruns[$1] ]] || return 0
	echo >&"${inputs[$1]}"
	wait "${sruns[$1]}"
}

finish() {
	status=$?
	trap '' TERM USR1 USR2
	stop agents || status=1
	stop daemons || status=1
	rm -rf "$IOFWD_CONFIG" "$scratch"
	exit "$status"
}
trap finish EXIT
trap 'exit 143' TERM

start daemons "$(commas "${ions[@]}")" iofwd serve --root "$root" --listen 0.0.0.0:7600 --cache "${CACHE:-16G}"
start agents "$(commas "${computes[@]}")" cnclient agent

# pass_on SIGNAL sends a signal to the program's ranks, as soon as their step exists. A job that is
# being cancelled is no longer running, and Slurm has signalled the ranks itself.
pass_on() {
	local step=
	while [[ -z $step && $(squeue --noheader --jobs="$SLURM_JOB_ID" --format=%T) == RUNNING ]] && kill -0 "$program" 2>/dev/null; do
		step=$(squeue --noheader --steps --jobs="$SLURM_JOB_ID" --format='%i %j' | awk '$2 == "program" { print $1 }')
		if [[ -n $step ]]; then scancel --signal="$1" "$step"; else sleep 1; fi
	done
}

setsid srun --job-name=program --nodelist="$(commas "${computes[@]}")" --nodes=${#computes[@]} \
	--ntasks=$((${#computes[@]} * tasks_per_node)) --ntasks-per-node="$tasks_per_node" cnclient run -- "$@" &
program=$!
trap 'pass_on TERM || true' TERM
trap 'pass_on USR1 || true' USR1
trap 'pass_on USR2 || true' USR2

# A signal ends a wait early. The last wait gives the program's status.
while kill -0 "$program" 2>/dev/null; do
	wait "$program" || true
done
wait "$program"
