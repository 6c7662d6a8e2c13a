"""JPEG with tables and coefficients chosen for a metric."""
