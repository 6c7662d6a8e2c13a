# @package _global_
# The same without the pixel term.
defaults:
  - bls-ssim-direct
  - _self_

share: 1.0
