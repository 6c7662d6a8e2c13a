# PSNR of luma, weighted by the reference's local activity.
_target_: proxiqa.metrics.weighted_psnr.WeightedPsnr
name: wpsnr
