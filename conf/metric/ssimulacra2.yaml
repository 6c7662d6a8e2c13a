# SSIMULACRA 2. It has its six scales from crops of 113 pixels up.
_target_: proxiqa.metrics.ssimulacra2.Ssimulacra2
