# XPSNR of luma, as FFmpeg's filter gives it for a still.
_target_: proxiqa.metrics.weighted_psnr.WeightedPsnr
name: xpsnr
