"""Files: matrices, problems, results and checkpoints."""
