"""The Hydra configuration. Hydra finds it in an installed wheel only if it is a package."""
