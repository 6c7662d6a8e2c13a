# Any folder tree of images, or a list of such folders.
_target_: proxiqa.data.module.ImageData
layout: folder
root: ???
batch_size: 8  # on each rank
crop: null  # null is 128, or the least that the metric can score
val_images: 8
prepare: all  # which images get the paper's noise, shrink and cut: all, lossy or none
size: 256  # the side of the cut; null keeps the whole image
scale: [0.35, 0.75]  # the range of the shrink
flip: false
workers: 0
cache_mb: 256  # of prepared images, in each worker
