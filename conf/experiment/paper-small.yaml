# @package _global_
# The paper's Kodak table on a CPU: an MSE ancestor for each codec and λ, then equal fine-tunes of it.
defaults:
  - _self_
  - /experiment/paper-small: bls-ancestor
  - override /data: open

run_dir: lightning_logs/paper-small
resume: auto
test_root: data/kodak
anchors: [jpeg, jpeg2000, hevc444, hevc420]
init: ${run_dir}/${hydra:runtime.choices.codec}-ancestor-${lmbda}
lmbda: 0.01
steps: 400
seed: 1
wait_for_labels: true  # so that a GPU labels as many batches as a CPU
data:
  extra: null
  drawn: 0
  val_images: 2
log_every: 20

hydra:
  mode: MULTIRUN
  sweep:
    subdir: ${hydra:runtime.choices.experiment/paper-small}-${lmbda}
  sweeper:
    params:
      experiment/paper-small: >-
        bmshj-ancestor, bls-ancestor,
        bls-mse, bls-ssim, bls-msssim, bls-vmaf, bls-ssim-paper, bls-msssim-paper, bls-vmaf-paper,
        bls-ssim-direct, bls-ssim-alone,
        bmshj-mse, bmshj-vmaf, bmshj-vmaf-paper
      lmbda: 0.05,0.01,0.0022,0.0006
