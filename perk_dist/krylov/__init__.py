"""The spaces in which a step is taken."""
