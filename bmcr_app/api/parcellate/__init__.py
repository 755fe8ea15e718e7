"""What the methods of Liu et al. (2018) for making and refining an atlas read, call and write."""
