"""From control cells to treated cells."""
