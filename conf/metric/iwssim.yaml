# Information-weighted SSIM.
_target_: proxiqa.metrics.piq.IwSsim
