"""Files: reading data, and writing results so that an interruption loses nothing."""
