# The photos that scikit-image ships. There are few, so each is used whole.
defaults:
  - folder
  - _self_

layout: sample
root: []
prepare: lossy
size: null
flip: true
