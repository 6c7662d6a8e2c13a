# @package _global_
# The published recipe (arXiv 1910.08845). Add --multirun for its eight rates.
defaults:
  - override /codec: bls
  - override /metric: vmaf
  - override /proxy: published
  - override /data: imagenet

codec:
  start: random
steps: 2100000
alpha: 1.54e-3
optimizer:
  name: adam
  lr: 1e-4
  weight_decay: 0.01
  clip: null
  schedule: step
  decay_share: 0.047619047619  # the last 100,000 steps
  final_factor: 0.1
log_every: 100
val_every: 20000
checkpoint_every: 2000

hydra:
  sweeper:
    params:
      # The paper gives its rates (0.05 to 2 bpp) but not its λ; these are spaced evenly in the logarithm to span them.
      lmbda: 0.0004,0.001,0.0025,0.006,0.015,0.036,0.085,0.2
