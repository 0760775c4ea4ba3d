"""The exact flows of linear and Riccati equations."""
