#!/usr/bin/env bash
# Run an experiment on every GPU of this machine; the same line goes on after a kill.
#   scripts/run_gpu.sh EXPERIMENT.toml DIR [more options of sadp run]
set -euo pipefail
exec sadp run "${1:?the experiment file}" --out "${2:?the results folder}" --device gpu --resume "${@:3}"
