# The variant of NLPD that JPEG AI reports; lower is better.
_target_: proxiqa.metrics.nlpd.NlpdIqa
