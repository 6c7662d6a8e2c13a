# @package _global_
# The result of experiment=standard2-mse, fine-tuned for four metrics. It is sized for a GPU.
defaults:
  - override /codec: standard
  - override /metric: perceptual2_blend
  - override /data: open

init: lightning_logs/standard2-mse
run_dir: lightning_logs/standard2-perceptual
seed: 3
steps: 12000
tilt: 0.4
balance: 0.7
high_qualities: 0.4
optimizer:
  lr: 1.5e-3
  warmup: 100
  weight_decay: 0.02
  decay_share: 0.85
data:
  batch_size: 32
  crop: 256
  cache_mb: 6000
val_every: 100000
report: false
