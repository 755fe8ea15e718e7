"""The steps of the graphs. Each reads files, calls the methods and writes, unless its record says that is done."""
