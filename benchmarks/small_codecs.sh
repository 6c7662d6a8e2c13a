#!/usr/bin/env bash
# The proxy's gain on bls and bmshj at a small size: one ancestor each, then equal fine-tunes for MSE and for VMAF.
#   benchmarks/small_codecs.sh KODAK_FOLDER
set -euo pipefail

common=(data=shipped logger=csv log_every=10 optimizer.name=soap resume=auto)
for codec in bls bmshj; do
  runs=lightning_logs/small-$codec
  proxiqa train "${common[@]}" codec=$codec codec.channels=32 codec.start=random metric=mse lmbda=0.005 steps=1500 \
    optimizer.lr=3e-3 optimizer.warmup=50 val_every=1500 run_dir=$runs/base
  for metric in mse vmaf; do
    proxiqa train --multirun "${common[@]}" init=$runs/base metric=$metric lmbda=0.0012,0.003,0.008 steps=200 \
      seed=1 optimizer.lr=1e-3 proxy=stats proxy.warmup=100 run_dir=$runs/$metric
  done
  proxiqa evaluate "$1" --model mse=$runs/mse --model vmaf=$runs/vmaf --metric psnr,vmaf,vmaf_neg,vmaf_v1 \
    --out $runs/evaluation
done
