# Visual information fidelity, from libvmaf.
_target_: proxiqa.metrics.vmaf.Vif
