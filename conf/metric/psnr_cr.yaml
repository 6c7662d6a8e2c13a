# PSNR of the red difference.
_target_: proxiqa.metrics.psnr.PlanePsnr
planes: cr
