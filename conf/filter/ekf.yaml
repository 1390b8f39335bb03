_target_: torchipf.EKFBank
huber: null  # the standard deviations past which an observation is an outlier
