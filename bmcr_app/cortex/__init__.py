"""Cortical depth and flatmap stacks. Depth is 0 at the white matter and 1 at the pia, unless a name says otherwise."""
