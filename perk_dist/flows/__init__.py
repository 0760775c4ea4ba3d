"""Reduced equations and the flows that advance them. Small arrays only: nothing here knows of MPI or tall blocks."""
