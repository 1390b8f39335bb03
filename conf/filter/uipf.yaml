# The implicit particle filter over a bank of UKFs.
defaults:
  - ukf@bank
  - _self_

_target_: torchipf.ImplicitParticleFilter
num_particles: 10
alpha: null
variant: conserving
resampling: systematic
resample_gradient: stop_gradient
fuse: null  # true or false to compile the loop always or never; by default where that pays
