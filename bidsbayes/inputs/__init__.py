"""Turns a BIDS dataset into `Run` objects: image, mask, timing, events and confounds."""
