# NIQE, with the sheet's references as its pristine pictures.
_target_: proxiqa.metrics.fitted.niqe.Niqe
