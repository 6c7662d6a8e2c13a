# The best checkpoints, beside last.ckpt. resume= takes any of them.
model_checkpoint:
  _target_: lightning.pytorch.callbacks.ModelCheckpoint
  monitor: val/loss
  save_top_k: 3
  filename: best-{step}
