# Butteraugli's 3-norm over the picture, by which libjxl is tuned; lower is better.
_target_: proxiqa.metrics.butteraugli.Butteraugli
three_norm: true
