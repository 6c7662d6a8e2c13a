# ImageNet's layout: root/train/<class>/*.JPEG, and root/val for validation if it is there.
defaults:
  - folder
  - _self_

layout: imagenet
root: data/imagenet
