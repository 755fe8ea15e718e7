"""From marmoset tracer microscopy to connectivity maps in common brain spaces."""

import os

__version__ = "0.2.0"

# nipype and pydra report each import to a server, and templateflow refreshes its index, unless told not to first.
os.environ.update(NO_ET="1", NIPYPE_NO_ET="1", TEMPLATEFLOW_AUTOUPDATE="0", TEMPLATEFLOW_USE_DATALAD="0")
# On a GPU, PyTorch would compile kernels for some products, which needs a C compiler that the image does not have.
os.environ.setdefault("TORCH_DISABLE_NATIVE_JIT", "1")
