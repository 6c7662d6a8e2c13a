# DIQaM; the width is the paper's.
_target_: proxiqa.metrics.networks.DIQaM
width: 32
steps: 1000
batch_size: 4
crop: 256
lr: 0.001
