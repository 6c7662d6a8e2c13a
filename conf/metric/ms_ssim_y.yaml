# MS-SSIM of luma, as JPEG AI reports it.
_target_: proxiqa.metrics.ms_ssim_rgb.MsSsimY
