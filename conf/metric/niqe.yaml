# NIQE, which needs no reference; lower is better.
_target_: proxiqa.metrics.no_reference.NoReference
name: niqe
weights: null  # the authors' modelparameters.mat, which gives their values; null is proxiqa's own model
