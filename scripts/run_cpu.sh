#!/usr/bin/env bash
# Run an experiment on every core of this machine; the same line goes on after a kill.
#   scripts/run_cpu.sh EXPERIMENT.toml DIR [more options of sadp run]
set -euo pipefail
exec sadp run "${1:?the experiment file}" --out "${2:?the results folder}" --device cpu --resume "${@:3}"
