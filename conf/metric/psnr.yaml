# PSNR over RGB.
_target_: proxiqa.metrics.psnr.Psnr
