# @package _global_
# The paper's rivals with this package's defaults: no carried covariance, and α = 1.
defaults:
  - paper
  - _self_

filters:
  - {label: EPF (1000), use: "epf:1000", system: {noise: gaussian}}
  - {label: UPF (100), use: "upf:100", system: {noise: gaussian}}
  - {label: I-IPF (100), use: "iipf:100", system: {noise: gaussian}}
runs: 8
