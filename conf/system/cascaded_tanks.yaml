# Two tanks that can overflow, with a small network for what that physics leaves out.
_target_: torchipf.systems.cascaded_tanks
correction:
  _target_: torchipf.nn.MLP
  state_size: 2
  output_size: 2
  hidden: [16]
  inputs: {u: 1}
  input_scale: 3.0
  output_scale: 0.05
  start_at_zero: true
