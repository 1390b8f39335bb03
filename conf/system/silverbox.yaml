# A Duffing oscillator. Its input u holds the newest sample and `lags` earlier ones.
_target_: torchipf.systems.silverbox
lags: 5
