defaults:
  - default
  - _self_

strategy: ddp
devices: auto  # every GPU, or two CPU ranks if there is none
