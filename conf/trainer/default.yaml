# Every key but `tf32`, `cuda_graph` and `threads` goes to lightning.Trainer.
accelerator: auto
strategy: auto
devices: 1
num_nodes: 1
precision: 32  # or bf16-mixed, 16-mixed
tf32: true  # for the convolutions of training on CUDA
cuda_graph: false  # replay the step as a CUDA graph, where the codec and the loss allow it
threads: null  # torch's CPU threads on each rank
