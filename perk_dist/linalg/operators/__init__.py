"""The user's matrices, distributed; their pencils, units and descriptor forms."""
