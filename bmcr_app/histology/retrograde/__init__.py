"""Retrogradely labelled cells: from plots and detections to places, areas and densities."""
