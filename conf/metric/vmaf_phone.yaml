# VMAF v0.6.1 for a phone's screen.
_target_: proxiqa.metrics.vmaf.VmafVariant
name: vmaf_phone
version: vmaf_v0.6.1
transform: true
