"""Random problems with dense references, for scripts/survey.py."""
