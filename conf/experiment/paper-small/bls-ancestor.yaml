# @package _global_
defaults:
  - override /codec: bls
  - override /metric: mse

init: null
steps: 3000
seed: 0
optimizer:  # the default rate suits 500 steps, and is too noisy for a longer run
  lr: 1.5e-2
  decay_share: 0.8
report: false
