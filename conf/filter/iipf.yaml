# The implicit particle filter by numerical iteration.
_target_: torchipf.IterativeImplicitFilter
num_particles: 100
alpha: 1.0
iterations: 5
resampling: systematic
resample_gradient: stop_gradient
fuse: null  # true or false to compile the loop always or never; by default where that pays
