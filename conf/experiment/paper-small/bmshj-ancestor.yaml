# @package _global_
defaults:
  - ancestor
  - override /codec: bmshj
  - override /metric: mse

codec:
  channels: 128
  latent_channels: 192
