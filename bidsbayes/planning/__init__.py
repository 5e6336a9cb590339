"""From a run and the user's request to a checked design."""
