# ColorVideoVDP, which the extra `cvvdp` installs.
_target_: proxiqa.metrics.cvvdp.Cvvdp
display: standard_fhd  # any display of its package, such as standard_4k
