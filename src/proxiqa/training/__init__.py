"""The LightningModule, its objective, labelling, callbacks and the run around them."""
