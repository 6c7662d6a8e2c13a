# PSNR of the blue difference.
_target_: proxiqa.metrics.psnr.PlanePsnr
planes: cb
