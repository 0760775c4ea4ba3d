"""The reduced equation in small arrays, with its terms, phi-functions and solves. It needs no MPI."""
