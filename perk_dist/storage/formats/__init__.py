"""Readers for the matrix formats. They need no MPI, and say what is wrong by raising ValueError."""
