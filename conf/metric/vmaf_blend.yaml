# What standard-vmaf and lite-vmaf are trained for. NEG keeps the codec from buying VMAF with sharpening alone.
_target_: proxiqa.Blend
name: vmaf_blend
weights:
  vmaf: 1
  vmaf_neg: 1
share: 0.27
