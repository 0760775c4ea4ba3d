"""The terms of an equation: as users state them, distributed, and projected."""
