# @package _global_
defaults:
  - override /codec: bmshj
  - override /metric: mse

codec:
  channels: 128
  latent_channels: 192
