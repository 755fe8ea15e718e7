"""What the commands do, as functions of paths and values: check, read, call the methods, write."""
