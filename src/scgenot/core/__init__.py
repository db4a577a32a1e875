"""Arrays in, arrays out: couplings, the flow and the model that joins them. Knows nothing of AnnData."""
