"""The perk-dist command."""
