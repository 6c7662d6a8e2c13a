# The baseline: squared error over RGB, trained without a proxy.
_target_: proxiqa.metrics.psnr.Mse
