"""What all analyses share at the group level."""
