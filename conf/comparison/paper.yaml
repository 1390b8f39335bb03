# @package _global_
# The comparison of Askari et al., with one EKF, one UKF and the default filter added.
# The filters that evaluate densities get Gaussian noise of the true, uniform noise's variance.
defaults:
  - override /system: lorenz96

filters:
  - {label: EPF (1000), use: "epf:1000", carry_covariance: true, system: {noise: gaussian}}
  - {label: E-IPF (1000), use: "eipf:1000", variant: paper}
  - {label: UPF (100), use: "upf:100", carry_covariance: true, system: {noise: gaussian}}
  - {label: I-IPF (100), use: "iipf:100", alpha: 0.05, system: {noise: gaussian}}
  - {label: U-IPF (10), use: "uipf:10", variant: paper}
  - {label: one EKF, use: ekf}
  - {label: one UKF, use: ukf}
  - {label: default (10), use: "uipf:10"}
runs: 50
steps: 250
burn_in: 100
start: {bias: 1.0, variance: 1.0}
spin_up: 1000
