# One model for every rate, up to nearly lossless. It starts as a working transform codec.
_target_: proxiqa.codecs.standard.Standard
