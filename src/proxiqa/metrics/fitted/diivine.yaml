# DIIVINE, with the sheet's codecs as its kinds of distortion.
_target_: proxiqa.metrics.fitted.diivine.Diivine
