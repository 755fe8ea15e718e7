"""The names that `import bmcr_app` offers. They call what the commands call, on files or on data in memory."""

import importlib
import os

# On import, OpenCV puts a folder of its own into this variable, and so into every program that the caller then starts.
_LIBRARY_PATH = os.environ.get("LD_LIBRARY_PATH")
importlib.import_module("cv2")
os.environ.pop("LD_LIBRARY_PATH", None)
if _LIBRARY_PATH is not None:
    os.environ["LD_LIBRARY_PATH"] = _LIBRARY_PATH
