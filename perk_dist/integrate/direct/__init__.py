"""The loop of rounds, and the solvers that give it a reduced solution for the whole span."""
