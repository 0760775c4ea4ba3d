"""Ranks that work together: row layouts, shared errors, threads and timing."""
