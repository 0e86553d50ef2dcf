"""One LightningModule a file, over one base. Private."""
