"""Small images with known labels, from which the shipped networks learn.

Every scene draws its tissue, optics and noise from wide ranges, so that real images fall somewhere inside them.
Brightness is in units of the tissue's own autofluorescence until the camera turns it into counts.
"""
