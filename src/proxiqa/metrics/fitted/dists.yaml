# DISTS with new weights.
_target_: proxiqa.metrics.fitted.dists.RefittedDists
