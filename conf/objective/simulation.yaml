# The error of a free run through each window, from the filter's state at its start.
defaults:
  - likelihood
  - _self_

simulation: 1.0
likelihood: 0.1  # a free run alone would leave the noise, and so the intervals, unlearned
