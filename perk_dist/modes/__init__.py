"""One direction of X: its basis, with the estimate, the enrichment and the sampled rows of that."""
