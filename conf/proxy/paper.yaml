# The published proxy, trained as the authors' script does.
_target_: proxiqa.proxies.paper.PaperProxy
lr: 1e-3
warmup: 0
identical: 0.5
