# CompressAI's MS-SSIM in dB.
_target_: proxiqa.metrics.ms_ssim_rgb.MsSsimRgbDecibels
