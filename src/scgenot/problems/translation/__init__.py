"""From one assay to another."""
