"""From dissociated cells onto slides."""
