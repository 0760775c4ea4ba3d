"""Tall blocks, low-rank matrices and sparse operators, all split by rows."""
