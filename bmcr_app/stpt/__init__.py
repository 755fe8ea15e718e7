"""Serial two-photon tomography: shading, stitching, injection site and tracer maps."""
