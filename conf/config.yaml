# docs/training.md describes every key.
defaults:
  - _self_
  - codec: standard
  - metric: null
  - proxy: bands
  - data: sample
  - trainer: default
  - logger: wandb
  - callbacks: null
  - experiment: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

steps: ${usual_steps:${init},${codec},${metric}}  # batches: 300; 150 for the plain run; 500 for a transform start
seed: 0

# What the codec minimises. A key that is left open takes the value that the model in init= was trained with, or else
# the usual one in brackets.
metric: {}  # [vmaf_v1 at a share of 0.7 for standard, otherwise vmaf]
lmbda: null  # a fixed-rate codec's weight of distortion: loss = bpp + lmbda * (MSE in 8-bit units) [0.01]
share: null  # the metric's part of the distortion, from 0 to 1 [the metric's own]
psnr_budget: null  # dB of PSNR to give up against MSE training; share then adapts, beside a twin that trains for MSE
tilt: null  # under share, the metric's weight against MSE falls with lmbda to this power [0.5]
alpha: null  # the paper's weight, in place of share; 1.54e-3 is its value for VMAF
balance: null  # from 0 to 1: how far each crop's gradient is divided by its loss, so that easy crops count too [0]
sensitivity: null  # block weights for the MSE: wpsnr, xpsnr, libaom, or a file from `proxiqa sensitivity fit`

high_qualities: 0.0  # from 0 to under 1: how far a variable-rate codec's crops lean to the high qualities

# Here and in the groups, auto is what suits the device (docs/scaling.md).
lag: auto  # batches that may await their labels; 0 is the paper's order
wait_for_labels: auto  # true makes the lag exact; with false, fewer batches are labelled when the labellers fall behind

init: auto  # a model to start from; auto is the architecture's shipped MSE model, or else null, which is fresh weights
run_dir: null  # null is lightning_logs/<date and time>
resume: null  # a run folder or a checkpoint; auto resumes run_dir if it holds a run

optimizer:  # name, lr and warmup default to what suits the architecture
  name: null  # adam or soap
  lr: null
  warmup: null  # steps
  weight_decay: 0.0
  clip: 1.0  # the largest gradient norm
  schedule: linear  # or step: how the rate falls to final_factor over the last decay_share of the steps
  decay_share: 0.6
  final_factor: 0.01
  freeze: []  # the codec's parameters whose names start with one of these are not trained

callbacks: {}  # Lightning callbacks by name, each with its _target_

log_every: auto  # steps, or seconds as in 5s
val_every: 1000
checkpoint_every: auto  # likewise
compile: false  # torch.compile the codec and its loss, which pays off in long runs
report: true  # at the end of a run and of a sweep, compare real files of the validation images with JPEG or with the start
test_root: null  # a folder on which a sweep's curves are measured, in place of the validation images
anchors: [jpeg]  # the classical codecs in a sweep's report; its first table is against the first

hydra:  # proxiqa makes the run folder itself, and on rank 0 only
  output_subdir: null
  callbacks:
    outcome:
      _target_: proxiqa.training.config.app.Outcome
  run:
    dir: .
  sweep:
    dir: ${or:${run_dir},lightning_logs/${now:%Y-%m-%d_%H-%M-%S-%f}}
  job:
    name: train
    chdir: false
  help:
    header: "Train a codec for a quality metric, as in: python train.py metric=msssim codec=bmshj"
    footer: Add --multirun and comma-separated values for a sweep. The keys are described in docs/training.md.
