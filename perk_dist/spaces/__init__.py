"""The spaces in which equations are reduced: they project, estimate, enrich and compress."""
