_target_: torchipf.UKFBank
huber: null  # the standard deviations past which an observation is an outlier
