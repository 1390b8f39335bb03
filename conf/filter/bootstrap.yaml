# The bootstrap particle filter.
_target_: torchipf.BootstrapParticleFilter
num_particles: 1000
resampling: systematic
resample_gradient: stop_gradient
