"""Timing torchipf and its peers. Internal: use `torchipf benchmark`."""
