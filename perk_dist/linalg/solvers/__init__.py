"""Solves with p E - A for many poles p."""
