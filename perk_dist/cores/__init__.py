"""Cores: the small arrays of coordinates, their products with matrices, and their truncation. They need no MPI."""
