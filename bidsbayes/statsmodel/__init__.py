"""BIDS Stats Models: reading them, their transformations, and their designs."""
