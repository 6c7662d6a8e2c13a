# SSIM of luma, as libvmaf defines it.
_target_: proxiqa.metrics.ssim.Ssim
picture_side: 512  # training crops are shrunk as a picture with this short side would be
