# PSNR of luma's 8×8 DCT, weighted by contrast sensitivity.
_target_: proxiqa.metrics.psnr_hvs.PsnrHvs
