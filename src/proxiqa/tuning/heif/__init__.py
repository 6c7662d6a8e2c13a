"""AVIF and HEIC, from stock encoders that are steered by offsets of their quantiser and by their input."""
