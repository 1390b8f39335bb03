# The columns of labyrinth_uwb.csv. The true position is only ever scored against.
defaults:
  - file
  - _self_

path: ???
observations: [range]
inputs:
  wheels: [wheel_1, wheel_2]
  anchor: [anchor_x, anchor_y]
states: [true_x, true_y]
time: time
