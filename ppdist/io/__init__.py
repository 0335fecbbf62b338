"""Tables, rasters and stores."""
