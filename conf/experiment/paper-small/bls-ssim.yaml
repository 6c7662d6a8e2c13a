# @package _global_
defaults:
  - override /codec: bls
  - override /metric: ssim

# The defaults gain little at high rates here. The paper's proxy keeps them, since it does worse with these.
share: 0.8
tilt: 0.0
