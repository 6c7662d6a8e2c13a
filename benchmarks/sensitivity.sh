#!/usr/bin/env bash
# The whole chain on real AV1 encodes with curves that are model-labelled by VMAF, then short weighted fine-tunes of lite.
#   benchmarks/sensitivity.sh PHOTO_FOLDER KODAK_FOLDER
set -euo pipefail

out=lightning_logs/sensitivity
[ -f $out/tubes/tubes.csv ] || proxiqa sensitivity tubes "$1" --count 4 --out $out/tubes
[ -f $out/fitted/results.csv ] || proxiqa sensitivity fit $out/tubes --label vmaf --metric none --out $out/fitted

declare -A weights=([xpsnr]=xpsnr [exp]=$out/fitted/exp.safetensors)
for name in "${!weights[@]}"; do
  proxiqa train codec=lite data=shipped metric=mse sensitivity="${weights[$name]}" seed=2 logger=csv report=false \
    run_dir="$out/$name" resume=auto
done
proxiqa evaluate "$2" --model lite-mse --model xpsnr=$out/xpsnr --model exp=$out/exp --metric psnr,xpsnr,msssim,vmaf \
  --out $out/evaluation
