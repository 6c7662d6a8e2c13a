# @package _global_
defaults:
  - override /codec: bls
  - override /metric: mse

init: null
steps: 2000
seed: 0
report: false
