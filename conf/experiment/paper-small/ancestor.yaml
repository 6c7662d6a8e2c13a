# @package _global_
# What the two codecs' ancestors share. The highest rate is trained longest, since it needs every channel, and each
# lower rate goes on from the one above it. Any other λ starts afresh.
init: "${pick:${lmbda},{\
  0.01: ${run_dir}/${hydra:runtime.choices.codec}-ancestor-0.05, \
  0.0022: ${run_dir}/${hydra:runtime.choices.codec}-ancestor-0.01, \
  0.0006: ${run_dir}/${hydra:runtime.choices.codec}-ancestor-0.0022},null}"
steps: '${pick:${lmbda},{0.05: 18000},3000}'
seed: '${pick:${lmbda},{0.01: 2, 0.0022: 3, 0.0006: 4},0}'  # so that no link of the chain repeats another's batches
optimizer:  # the default rate suits 500 steps, and is too noisy for a longer run
  lr: '${pick:${lmbda},{0.05: 8e-3},5e-3}'
  decay_share: 0.8
report: false
