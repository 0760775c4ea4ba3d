"""The equation and its terms."""
