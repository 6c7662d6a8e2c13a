# BIECON; the width and the batch are the paper's.
_target_: proxiqa.metrics.fitted.biecon.Biecon
width: 64
steps: 1000
batch_size: 8
crop: 256
lr: 0.001
