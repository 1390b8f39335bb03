# The columns of a drive cycle in Phillip Kollmeyer's Panasonic 18650PF data.
defaults:
  - file
  - _self_

path: ???
observations: [Voltage]
inputs: {current: [Current]}
time: Time
