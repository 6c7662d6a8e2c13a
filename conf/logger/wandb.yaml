# metrics.csv and W&B. Every key but `backend` goes to wandb.init.
backend: wandb
mode: null  # null is online when logged in, and otherwise offline
project: ${oc.env:WANDB_PROJECT,proxiqa}
entity: null
group: null
name: null
tags: null
