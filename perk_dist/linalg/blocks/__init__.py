"""Tall blocks, which are split by rows: their products, orthonormal bases and sketches."""
