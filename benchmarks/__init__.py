"""One script for each table and figure in the manual. Run them as modules from the root of a checkout."""
