"""The loops over runs and groups, and resuming."""
