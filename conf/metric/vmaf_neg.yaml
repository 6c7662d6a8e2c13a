# VMAF v0.6.1 with no reward for sharpening.
_target_: proxiqa.metrics.vmaf.Vmaf
neg: true
share: 0.6
