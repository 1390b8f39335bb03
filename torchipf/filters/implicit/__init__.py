"""The implicit particle filter: the paper's algorithm, and what torchipf adds to it."""

from torchipf.filters.implicit.filter import ImplicitParticleFilter

__all__ = ["ImplicitParticleFilter"]
