"""Ordinary JPEG, AVIF and HEIC files, tuned for a metric."""
