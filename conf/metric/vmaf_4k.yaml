# VMAF v0.6.1 for a 4K screen at 1.5 picture heights.
_target_: proxiqa.metrics.vmaf.VmafVariant
name: vmaf_4k
version: vmaf_4k_v0.6.1
