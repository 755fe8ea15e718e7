"""BIDS datasets, raw and derived: their names, their metadata, and what they hold."""
