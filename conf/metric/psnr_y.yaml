# PSNR of luma.
_target_: proxiqa.metrics.psnr.PlanePsnr
planes: "y"
