# The foggy orbit with one learnable covariance for its observation noise.
_target_: torchipf.systems.foggy_orbit
observation_noise: {_target_: torchipf.FullNoise, covariance: [1.0, 1.0]}
