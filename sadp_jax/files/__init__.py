"""What is read from and written to disk: logs, experiment files, results and checkpoints."""
