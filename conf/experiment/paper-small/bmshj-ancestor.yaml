# @package _global_
defaults:
  - override /codec: bmshj
  - override /metric: mse

codec:
  channels: 128
  latent_channels: 192
init: null
steps: 3000
seed: 0
optimizer:  # the default rate suits 500 steps, and is too noisy for a longer run
  lr: 1.5e-2
  decay_share: 0.8
report: false
