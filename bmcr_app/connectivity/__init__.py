"""Numbers about connections: region tables."""
