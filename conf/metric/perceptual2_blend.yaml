# What standard2-perceptual is trained for. A hundredth of MS-SSIM counts as much as seven points of the others.
_target_: proxiqa.Blend
name: perceptual2_blend
weights:
  ssimulacra2: 1.3
  vmaf_v1: 1.5
  vmaf_neg: 1
  msssim: 700
share: 0.75
