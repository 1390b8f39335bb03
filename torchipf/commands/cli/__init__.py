"""What the commands have in common: the entry point, Hydra, messages and the run's folder."""
