_target_: torchipf.UKFBank
huber: null  # the standard deviations past which an observation is an outlier
fuse: null  # true or false to compile the loop always or never; by default where that pays
