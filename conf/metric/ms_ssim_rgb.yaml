# MS-SSIM over R, G and B, as CompressAI reports it.
_target_: proxiqa.metrics.ms_ssim_rgb.MsSsimRgb
