"""Retrogradely labelled cells, plotted or detected."""
