# The learned lifting wavelet (FCNN-LS): one model for every rate, which is lossless at quality 100.
_target_: proxiqa.codecs.lifting.Lifting
learned_levels: 3  # 0 is the fixed 5/3 wavelet
refit: true  # the dynamic variant, whose encoder fits the predictors' last layers to each picture
