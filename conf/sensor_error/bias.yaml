# An error of each sensor that is constant within a sequence. Its variance is learned.
defaults:
  - coloured
  - _self_

correlation_time: null
