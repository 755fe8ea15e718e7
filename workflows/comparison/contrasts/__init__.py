"""`group --contrast`: its plan, and its steps by region, by area and depth, and on the flat map."""
