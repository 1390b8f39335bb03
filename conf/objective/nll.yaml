# The Gaussian negative log density of the true states, where they are known.
defaults:
  - likelihood
  - _self_

likelihood: 0.0
state_nll: 1.0
