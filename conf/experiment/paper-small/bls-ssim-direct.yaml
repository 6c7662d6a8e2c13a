# @package _global_
# SSIM's own gradient in place of the proxy's, as in the paper's Table IV.
defaults:
  - bls-ssim
  - override /proxy: direct
