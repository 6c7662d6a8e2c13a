# @package _global_
# standard-mse, grown by half and trained on all of data=open. It is sized for a GPU.
defaults:
  - override /codec: standard
  - override /metric: mse
  - override /data: open

init: standard-mse
run_dir: lightning_logs/standard2-mse
seed: 2
steps: 30000
balance: 0.7
high_qualities: 0.3
codec:
  encoder_4: [64, 128, 3]
  encoder_8: [128, 256, 3]
  decoder_8: [128, 256, 4]
  decoder_4: [80, 160, 6]
  context: 80
optimizer:
  lr: 2.5e-3
  warmup: 200
  weight_decay: 0.02
  decay_share: 0.8
  freeze: ["*spacing*"]  # as in standard-mse.yaml
data:
  batch_size: 32
  crop: 256
  cache_mb: 6000
val_every: 100000
report: false
