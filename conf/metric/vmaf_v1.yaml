# VMAF v1, which also sees chroma. It needs larger crops, and gets them unless data.crop is set.
_target_: proxiqa.metrics.vmaf.VmafV1
