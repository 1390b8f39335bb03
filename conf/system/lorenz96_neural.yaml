# The same ring with a convolutional network for its field.
defaults:
  - lorenz96_quadratic
  - _self_

dynamics:
  field:
    _target_: torchipf.nn.ConvolutionField
    hidden: [32]
    input_scale: 4.0
    output_scale: 16.0
