# @package _global_
# The lifting codec of docs/codecs.md: half an hour on one CPU core.
defaults:
  - override /codec: lifting
  - override /metric: mse
  - override /data: open

steps: 1800
balance: 0.7
optimizer:
  decay_share: 0.7
data:
  extra: null
  batch_size: 6
  crop: 96
  zoom: [1]
  val_images: 1
log_every: 20
val_every: 1800
report: false
