# The normalized Laplacian pyramid distance; lower is better.
_target_: proxiqa.metrics.nlpd.Nlpd
