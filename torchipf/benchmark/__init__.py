"""Timing torchipf and its peers on Lorenz'96. Internal: use `torchipf benchmark`."""
