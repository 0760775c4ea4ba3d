"""Steps and steady states of a core that is a train. Small arrays only, with nothing conjugated in any mode."""
