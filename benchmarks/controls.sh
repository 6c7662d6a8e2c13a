#!/usr/bin/env bash
# What lite-vmaf is measured beside: other losses and proxies, from the same ancestor and for the same number of steps.
# Run experiment=lite-mse-base first. Finished runs are not repeated. With names, only those controls are trained.
#   benchmarks/controls.sh KODAK_FOLDER [NAME...]
set -euo pipefail

declare -A controls=(
  [seed-2]="experiment=lite-vmaf seed=2"
  [stats]="experiment=lite-vmaf metric=vmaf"
  [direct]="experiment=lite-vmaf metric=vmaf proxy=direct"
  [published]="experiment=lite-vmaf metric=vmaf proxy=published"
  [frozen]="experiment=lite-vmaf metric=vmaf proxy=frozen"
  [luma]="experiment=lite-mse metric=mse_luma share=0.7 steps=1000"
)
kodak=$1
shift
[ $# -gt 0 ] || set -- "${!controls[@]}"

runs=lightning_logs/controls
models=()
for name; do
  # shellcheck disable=SC2086  # the overrides are several words
  [ -f "$runs/$name/model.safetensors" ] || proxiqa train ${controls[$name]} logger=csv run_dir="$runs/$name" resume=auto
  models+=(--model "$name=$runs/$name")
done
proxiqa evaluate "$kodak" --model lite-mse "${models[@]}" --metric psnr,ssim,msssim,vmaf,vmaf_neg,vmaf_v1 \
  --out "$runs/evaluation"
