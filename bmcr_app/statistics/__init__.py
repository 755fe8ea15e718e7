"""Across animals: matrices of injections, their similarity, morphometry and permutation tests."""
