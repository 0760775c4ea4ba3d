"""The loop of steps, with the control of the steps and of the bases."""
