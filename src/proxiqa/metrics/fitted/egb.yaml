# EGB: boosted trees on VGG16's features.
_target_: proxiqa.metrics.fitted.egb.Egb
