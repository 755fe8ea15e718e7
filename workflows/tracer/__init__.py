"""Serial two-photon tomography: from tiles to tracer maps in every output space."""
