# @package _global_
# Error against training time, for models learned from data alone. It needs data.path=silverbox.csv.
problem: silverbox
peers: [deepSI, jax_sysid]
