# @package _global_
defaults:
  - override /codec: bls
  - override /metric: msssim

# As in bls-ssim.yaml.
share: 0.8
tilt: 0.0
