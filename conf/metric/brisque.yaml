# BRISQUE, which needs no reference; lower is better.
_target_: proxiqa.metrics.no_reference.NoReference
name: brisque
weights: null  # the authors' allmodel, which gives their values; null is proxiqa's own model
