#!/usr/bin/env bash
# Share an experiment between nodes; DIR must be on a file system that all of them see. A requeued job goes on.
#   sbatch scripts/run_slurm.sh EXPERIMENT.toml DIR
#   sbatch --ntasks-per-node=4 --gpus-per-node=4 scripts/run_slurm.sh EXPERIMENT.toml DIR --device gpu
#SBATCH --job-name=sadp
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --exclusive
#SBATCH --requeue
set -euo pipefail
exec srun --kill-on-bad-exit --cpu-bind=none \
    sadp run "${1:?the experiment file}" --out "${2:?the results folder}" --coordinator auto --resume "${@:3}"
