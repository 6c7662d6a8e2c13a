# Cheng and others 2020, with the paper's mixture of Gaussians.
_target_: proxiqa.codecs.compressai.ChengGmm
N: 128
K: 3  # Gaussians in the mixture
attention: false  # true has the transforms of cheng2020-attn
weights: null  # a state dict of CompressAI's cheng2020-anchor or -attn to start from
start: transform  # fresh weights begin as a working transform codec; or random, as published
