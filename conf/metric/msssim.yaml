# MS-SSIM of luma, as libvmaf defines it. Crops under 176 pixels are labelled with the scales that fit.
_target_: proxiqa.metrics.ssim.MsSsim
