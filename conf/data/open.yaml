# The training set of the standard models, which anyone may use; data/README.md says what the folders hold.
defaults:
  - folder
  - _self_

root: [data/cid22-train, data/clic-train, data/screens-train]
weights: [1, 4, 1.5]  # a CLIC photo has ten times the pixels of a CID22 one
val_root: data/gb82/photos
val_images: 25
prepare: none
flip: true
turn: true
zoom: [1, 1, 0.75, 0.55]
drawn: 0.04
cache_mb: 1200
