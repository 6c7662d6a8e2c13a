# The detail loss measure, from libvmaf.
_target_: proxiqa.metrics.vmaf.Dlm
