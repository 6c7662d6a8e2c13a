# RADN; the width and the batch are the paper's.
_target_: proxiqa.metrics.fitted.radn.Radn
width: 64
steps: 1000
batch_size: 2
crop: 256
lr: 0.0003
