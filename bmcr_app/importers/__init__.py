"""Convert a laboratory's files to a BIDS dataset. The originals are only read."""
