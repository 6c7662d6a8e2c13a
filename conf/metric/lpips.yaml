# LPIPS with VGG16; lower is better.
_target_: proxiqa.metrics.vgg.Lpips
weights: null  # a file of VGG16's weights; null downloads them from the Hugging Face hub
