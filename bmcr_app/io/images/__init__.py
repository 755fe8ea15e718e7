"""Images and volumes: TIFF, slides, NIfTI and OME-Zarr."""
