# @package _global_
# Run experiment=lite-mse-base first.
defaults:
  - override /metric: vmaf_v1
  - override /data: shipped

init: lightning_logs/lite-mse-base
run_dir: lightning_logs/lite-vmaf-v1
seed: 1  # other batches than the ancestor began with
steps: 1500
share: 0.55
tilt: 0.35
optimizer:
  lr: 1.5e-3
data:
  batch_size: 4
proxy:
  probes: 2
log_every: 5
report: false
