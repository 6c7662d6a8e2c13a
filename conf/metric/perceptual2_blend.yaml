# What experiment=standard2-perceptual trains for. MS-SSIM runs to 1 and the others to 100.
_target_: proxiqa.Blend
name: perceptual2_blend
weights:
  ssimulacra2: 1.3
  vmaf_v1: 2.2
  vmaf_neg: 1.2
  msssim: 800
share: 0.77
