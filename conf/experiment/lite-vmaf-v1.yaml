# @package _global_
# Run experiment=lite-mse-base first.
defaults:
  - override /metric: vmaf_v1
  - override /data: shipped

init: lightning_logs/lite-mse-base
run_dir: lightning_logs/lite-vmaf-v1
seed: 1  # other batches than the ancestor began with
steps: 700
share: 0.6
data:
  batch_size: 4
proxy:
  warmup: 200
  probes: 2
log_every: 5
report: false
