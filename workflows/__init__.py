"""The graphs that wire the methods together, and the steps that read and write for them."""
