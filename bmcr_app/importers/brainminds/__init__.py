"""The Brain/MINDS Marmoset Connectivity Resource (BMCR), as its authors released it."""
