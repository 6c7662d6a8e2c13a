"""Weights for the squared error of each block, from the reference alone (Pastor, Krasula, Zhu, Li and Le Callet 2023)."""
