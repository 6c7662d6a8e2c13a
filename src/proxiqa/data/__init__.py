"""The DataModule and the preparation of training images."""
