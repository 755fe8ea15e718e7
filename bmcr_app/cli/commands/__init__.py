"""One module for each command of `bmcr`. Heavy imports wait inside the function that runs it."""
