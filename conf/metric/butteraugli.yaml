# Butteraugli's distance, which is its worst place; lower is better.
_target_: proxiqa.metrics.butteraugli.Butteraugli
