# BLIINDS-II.
_target_: proxiqa.metrics.fitted.bliinds2.Bliinds2
