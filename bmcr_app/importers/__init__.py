"""A lab's files into BIDS. The originals are only read."""
