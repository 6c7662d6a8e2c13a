# Any folder tree of images, or a list of such folders.
_target_: proxiqa.data.module.ImageData
layout: folder
root: ???
batch_size: 8  # on each rank
crop: null  # null is that of the model in init= if its metric goes on; else 128, or the least that the metric can score
val_root: null  # a folder of validation images; null is the root's val folder, or some held-out files
val_images: 8
prepare: all  # which images get the paper's noise, shrink and cut: all, lossy or none
size: 256  # the side of the cut; null keeps the whole image
scale: [0.35, 0.75]  # the range of the shrink
flip: false
turn: false  # also turn crops by quarters
zoom: [1]  # each crop comes from its picture at one of these sizes
drawn: 0.0  # the share of the crops that are synthetic text and graphics
weights: null  # for each root, how often one of its files is picked
extra: null  # further folders, each with its weight, which are used if they are there
workers: auto
cache_mb: 256  # of prepared images, in each worker
