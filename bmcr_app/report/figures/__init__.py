"""`bmcr figure`: read a result, draw it, and write the picture with its numbers."""
