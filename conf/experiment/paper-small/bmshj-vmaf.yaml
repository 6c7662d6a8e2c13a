# @package _global_
defaults:
  - override /codec: bmshj
  - override /metric: vmaf

codec:
  channels: 128
  latent_channels: 192
