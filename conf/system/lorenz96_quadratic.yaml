# 40 states on a ring, whose field is any quadratic in five neighbours, started at zero.
_target_: torchipf.systems.fully_observed
dynamics:
  _target_: torchipf.nn.RK4
  dt: 0.05
  field:
    _target_: torchipf.nn.QuadraticField
    radius: 2
size: 40
process_variance: 1.0
observation_variance: 2.0
prior_variance: 25.0
