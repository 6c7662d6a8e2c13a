# DISTS; lower is better.
_target_: proxiqa.metrics.vgg.Dists
weights: null  # a file of VGG16's weights; null downloads them from the Hugging Face hub
