# The feature similarity index, with colour.
_target_: proxiqa.metrics.piq.Fsim
picture_side: 512  # training crops are shrunk as a picture with this short side would be
