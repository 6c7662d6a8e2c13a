"""Codec networks, the model file and the ``.pxq`` container."""
