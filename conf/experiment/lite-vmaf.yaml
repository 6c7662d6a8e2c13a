# @package _global_
# Run experiment=lite-mse-base first.
defaults:
  - override /metric: vmaf
  - override /data: shipped

init: lightning_logs/lite-mse-base
run_dir: lightning_logs/lite-vmaf
seed: 1  # other batches than the ancestor began with
steps: 1500
share: 0.22
tilt: 0.75
proxy:
  warmup: 250
log_every: 5
report: false
