# @package _global_
defaults:
  - override /codec: bls
  - override /metric: ssim
