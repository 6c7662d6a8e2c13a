"""Metrics that are fitted to opinion scores: for each a module, and a YAML file with its class and settings."""
