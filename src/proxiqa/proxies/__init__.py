"""Differentiable stand-ins for a metric."""
