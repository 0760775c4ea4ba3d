"""Readers for the matrix formats. All but `matrices` need no MPI, and say what is wrong by raising ValueError."""
