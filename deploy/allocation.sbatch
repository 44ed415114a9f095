#!/usr/bin/env bash
# One rbfpipe job inside one Slurm allocation: a scheduler on the first node, and a worker in each task.
#
#   sbatch deploy/allocation.sbatch job.yaml [more arguments of rbfpipe run]
#
# Submit from a folder that all nodes share, with rbfpipe's environment active. Override the sizes below on
# sbatch's command line. RBFPIPE_INTERFACE names the network to use, such as ib0.
#SBATCH --job-name=rbfpipe
#SBATCH --ntasks=4
#SBATCH --cpus-per-task=8
#SBATCH --mem-per-cpu=2G
#SBATCH --time=02:00:00
#SBATCH --requeue
set -euo pipefail
: "${1:?usage: sbatch allocation.sbatch CONFIG}"

export OMP_NUM_THREADS=1 MKL_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
# A running task has nothing to spill, so a worker that Dask paused for its memory would wait for ever.
export DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE=False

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
# Three quarters of a task's memory: the scheduler and the driver share the first node.
srun --cpus-per-task="$SLURM_CPUS_PER_TASK" --kill-on-bad-exit=0 --wait=0 \
  dask worker "${common[@]}" --nworkers 1 --nthreads "$SLURM_CPUS_PER_TASK" \
  --memory-limit "$((SLURM_CPUS_PER_TASK * SLURM_MEM_PER_CPU * 3 / 4))MiB" &

DASK_SCHEDULER_ADDRESS=$scheduler_file rbfpipe run "$@" --set cluster.kind=scheduler \
  --set cluster.workers="$SLURM_NTASKS" --set cluster.threads="$SLURM_CPUS_PER_TASK"
