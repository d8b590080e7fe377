"""The parts of scripts/benchmark.py, with their plants and peers."""
