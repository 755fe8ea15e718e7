"""What goes on each page, gathered from the outputs and their records."""
