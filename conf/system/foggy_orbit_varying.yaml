# The foggy orbit with a network of the state for its observation noise.
_target_: torchipf.systems.foggy_orbit
observation_noise:
  _target_: torchipf.nn.VaryingNoise
  variance: [1.0, 1.0]
  network: {_target_: torchipf.nn.MLP, state_size: 2, output_size: 2, hidden: [16], start_at_zero: true}
