# Visual information fidelity in the pixel domain, as its authors and JPEG AI compute it.
_target_: proxiqa.metrics.piq.VifP
