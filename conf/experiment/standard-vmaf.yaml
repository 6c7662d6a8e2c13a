# @package _global_
# standard-mse, fine-tuned for VMAF and VMAF NEG.
defaults:
  - override /codec: standard
  - override /metric: vmaf_blend
  - override /data: open

init: standard-mse
run_dir: lightning_logs/standard-vmaf
seed: 1
steps: 14000
share: 0.65
tilt: 0.15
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
