# The same system with a wrong forcing and wrong variances, all to be learned.
defaults:
  - lorenz96
  - _self_

forcing: 2.0
process_variance: 1.0
observation_variance: 1.0
learnable: true
