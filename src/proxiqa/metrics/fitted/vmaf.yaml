# VMAF's features with a new SVR.
_target_: proxiqa.metrics.fitted.vmaf.RefittedVmaf
