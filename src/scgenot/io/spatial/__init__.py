"""The output of spatial instruments, and SpatialData stores."""
