# The default filter with enough particles to hold two modes in a small state.
defaults:
  - uipf
  - _self_

num_particles: 100
