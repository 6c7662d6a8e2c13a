# VMAF v0.6.1, from libvmaf.
_target_: proxiqa.metrics.vmaf.Vmaf
