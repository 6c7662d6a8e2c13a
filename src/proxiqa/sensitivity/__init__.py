"""Block weights from the reference alone (Pastor, Krasula, Zhu, Li and Le Callet 2023)."""
