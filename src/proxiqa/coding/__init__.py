"""Pictures to bytes and back: the model, its file, the container, rate control and tiling."""
