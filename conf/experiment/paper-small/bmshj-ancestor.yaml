# @package _global_
defaults:
  - override /codec: bmshj
  - override /metric: mse

codec:
  channels: 128
  latent_channels: 192
init: null
steps: 1800
seed: 0
report: false
