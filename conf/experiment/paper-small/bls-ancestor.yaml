# @package _global_
defaults:
  - ancestor
  - override /codec: bls
  - override /metric: mse
