"""What the loops of steps and of rounds need for a core that is a train."""
