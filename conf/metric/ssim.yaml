# SSIM of luma, as libvmaf defines it.
_target_: proxiqa.metrics.ssim.Ssim
