# Pictures that anyone may use, which `proxiqa gather` downloads; data/README.md says what the folders hold.
defaults:
  - folder
  - _self_

root: [data/cid22-train, data/clic-train, data/screens-train]
weights: [1, 4, 1.5]  # a CLIC photo has ten times the pixels of a CID22 one
extra:  # with these, 46 % of the crops come from the roots, 43 % from other photos, and the rest from graphics
  data/open/photos: 0.25
  data/open/screens: 0.04
  data/open/clip-art: 0.006
val_root: data/gb82/photos
val_images: 25
prepare: none
flip: true
turn: true
zoom: [1, 1, 0.75, 0.55]
drawn: 0.04
cache_mb: 1200
