"""Networks and their entropy models."""
