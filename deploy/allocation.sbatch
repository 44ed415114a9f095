#!/usr/bin/env bash
# One rbfpipe job inside one Slurm allocation: a scheduler on the first node, and a worker in each task.
#
#   sbatch deploy/allocation.sbatch job.yaml [more arguments of rbfpipe run]
#
# Submit from a folder that all nodes share, with rbfpipe's environment active. Override the sizes below on
# sbatch's command line, and ask there for memory: --mem-per-cpu=2G is ample, and --mem works too.
# RBFPIPE_INTERFACE names the network to use, such as ib0.
#SBATCH --job-name=rbfpipe
#SBATCH --ntasks=4
#SBATCH --cpus-per-task=8
#SBATCH --time=02:00:00
#SBATCH --requeue
set -euo pipefail
: "${1:?usage: sbatch allocation.sbatch CONFIG}"

export OMP_NUM_THREADS=1 MKL_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
# A running task has nothing to spill, so a worker that Dask paused for its memory would wait for ever.
export DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE=False

tasks=${SLURM_NTASKS:-1} threads=${SLURM_CPUS_PER_TASK:-1}
# Three quarters of a task's memory: the scheduler and the driver share the first node. Slurm states it for
# each processor, or for each node under --mem, or not at all; Dask then takes the task's share of the machine.
if [ "${SLURM_MEM_PER_CPU:-0}" -gt 0 ]; then
  memory_limit=$((threads * SLURM_MEM_PER_CPU * 3 / 4))MiB
elif [ "${SLURM_MEM_PER_NODE:-0}" -gt 0 ]; then
  # The count of tasks on each node reads like 3(x2),1.
  crowd=$(tr , '\n' <<<"${SLURM_TASKS_PER_NODE:-$tasks}" | cut -d'(' -f1 | sort -n | tail -1)
  memory_limit=$((SLURM_MEM_PER_NODE / crowd * 3 / 4))MiB
else
  memory_limit=auto
fi

rendezvous=$(mktemp -d "$PWD/.rbfpipe-XXXXXX")
scheduler_file=$rendezvous/scheduler.json
common=(--scheduler-file "$scheduler_file" --no-dashboard --dashboard-address 127.0.0.1:0)
if [ -n "${RBFPIPE_INTERFACE:-}" ]; then
  common+=(--interface "$RBFPIPE_INTERFACE")
fi

dask scheduler "${common[@]}" --port 0 &
scheduler=$!
# Slurm ends the workers' step with the job, but without cgroups it loses track of the scheduler.
trap 'kill -KILL "$scheduler" || true; rm -rf "$rendezvous"' EXIT
srun --cpus-per-task="$threads" --kill-on-bad-exit=0 --wait=0 \
  dask worker "${common[@]}" --nworkers 1 --nthreads "$threads" --memory-limit "$memory_limit" &

DASK_SCHEDULER_ADDRESS=$scheduler_file rbfpipe run "$@" --set cluster.kind=scheduler \
  --set cluster.workers="$tasks" --set cluster.threads="$threads"
