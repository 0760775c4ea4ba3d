"""The steady states of reduced equations, and the obstacles to them."""
