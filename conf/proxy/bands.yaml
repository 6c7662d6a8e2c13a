# The error in each band and place, with learned weights. A Kalman filter teaches it the metric's slope from probes.
_target_: proxiqa.proxies.networks.BandProxy
lr: 1e-2
warmup: 150
probes: 4
every: auto  # 2, or up to 8 in a long run on a GPU
robust: false
