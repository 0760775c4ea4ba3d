"""Data that depends on time."""
