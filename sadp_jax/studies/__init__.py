"""Studies built on Monte Carlo runs: the case study, checks, experiments, identification, sweeps and tuning."""
