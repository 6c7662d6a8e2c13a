# A control: extra weight on the squared error of luma, trained without a proxy.
_target_: proxiqa.metrics.psnr.LumaMse
