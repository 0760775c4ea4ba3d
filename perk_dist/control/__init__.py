"""What control theory asks of the solver. It states equations and calls `solve`; the core knows nothing of it."""
