# The Gabor feature-based model, made for screen content.
_target_: proxiqa.metrics.gfm.Gfm
