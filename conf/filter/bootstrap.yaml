# The bootstrap particle filter.
_target_: torchipf.BootstrapParticleFilter
num_particles: 1000
resampling: systematic
resample_gradient: stop_gradient
fuse: null  # true or false to compile the loop always or never; by default where that pays
