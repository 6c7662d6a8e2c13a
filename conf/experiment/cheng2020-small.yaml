# @package _global_
# Cheng's networks at half their width and with one Gaussian, from which benchmarks/mixture.py starts.
defaults:
  - override /codec: cheng2020-gmm
  - override /metric: mse
  - override /data: folder

codec:
  N: 64
  K: 1
lmbda: 0.005
steps: 400
data:
  root: data/cid22-train
  val_root: data/gb82/photos
  val_images: 2
  prepare: none
  flip: true
  batch_size: 4
log_every: 20
report: false
