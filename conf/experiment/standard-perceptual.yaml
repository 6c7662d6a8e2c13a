# @package _global_
# The default model: standard-mse, fine-tuned for SSIMULACRA 2 and VMAF v1.
defaults:
  - override /codec: standard
  - override /metric: perceptual_blend
  - override /data: open

init: standard-mse
run_dir: lightning_logs/standard-perceptual
seed: 1
steps: 11000
tilt: 0.4
balance: 0.7
optimizer:
  lr: 1e-3
  weight_decay: 0.02
  decay_share: 0.8
data:
  extra: null
  batch_size: 4
  crop: 224
proxy:
  every: 2
compile: true
log_every: 50
val_every: 5000
checkpoint_every: 250
report: false
