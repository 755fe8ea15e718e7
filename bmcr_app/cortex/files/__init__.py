"""A template's depth and flatmaps as files in its folder. The methods beside this package know none."""
