# PieAPP; the width is the paper's.
_target_: proxiqa.metrics.fitted.pieapp.PieApp
width: 64
steps: 1000
batch_size: 4
crop: 256
lr: 0.0003
