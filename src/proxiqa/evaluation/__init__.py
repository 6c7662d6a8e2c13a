"""Rate-distortion points from real files, classical anchors, BD-rates and the report."""
