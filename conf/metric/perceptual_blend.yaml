# What standard-perceptual is trained for: the two built-in metrics that follow people best (docs/subjective.md).
_target_: proxiqa.Blend
name: perceptual_blend
weights:
  ssimulacra2: 1
  vmaf_v1: 2
share: 0.68
