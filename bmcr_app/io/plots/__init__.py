"""Plotted cells and their injections: tables, SVG drawings and the Connectivity Atlas's replies."""
