# The square-root ensemble Kalman filter.
_target_: torchipf.EnsembleKalmanFilter
num_members: 100
inflation: 1.0
localisation: null  # as {_target_: torchipf.Localisation.ring, size: 40, radius: 15}
fuse: null  # true or false to compile the loop always or never; by default where that pays
