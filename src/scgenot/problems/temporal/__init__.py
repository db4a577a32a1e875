"""From one time point to the next."""
