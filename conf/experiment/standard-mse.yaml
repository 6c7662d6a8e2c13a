# @package _global_
# The standard architecture from scratch, for MSE: six and a half hours on two CPU cores.
defaults:
  - override /codec: standard
  - override /metric: mse
  - override /data: open
  - override /trainer: ddp

init: null
run_dir: lightning_logs/standard-mse
steps: 36000
balance: 0.7
optimizer:
  lr: 3e-3
  warmup: 200
  weight_decay: 0.02
  decay_share: 0.7
  # Steps that follow their context serve perceptual metrics, and only cost PSNR.
  freeze: ["*spacing*"]
data:
  extra: null
  batch_size: 4
  crop: 224
trainer:
  devices: 2
compile: true
log_every: 50
val_every: 5000
checkpoint_every: 250
