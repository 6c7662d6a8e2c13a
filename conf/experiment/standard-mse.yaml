# @package _global_
# The standard architecture from scratch, for MSE: about 13 hours on one CPU core with bf16.
defaults:
  - override /codec: standard
  - override /metric: mse
  - override /data: open

init: null
run_dir: lightning_logs/standard-mse
steps: 90000
balance: 0.7
optimizer:
  lr: 2e-3
  warmup: 200
  weight_decay: 0.01
  decay_share: 0.7
  # Steps that follow their context serve perceptual metrics, and only cost PSNR.
  freeze: ["*spacing*"]
data:
  batch_size: 5
  crop: 256
trainer:
  precision: bf16-mixed
compile: true
log_every: 50
val_every: 5000
checkpoint_every: 250
