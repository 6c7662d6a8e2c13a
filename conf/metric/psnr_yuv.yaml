# PSNR over Y, Cb and Cr in 4:4:4: the average that FFmpeg's psnr filter prints.
_target_: proxiqa.metrics.psnr.PlanePsnr
planes: yuv
