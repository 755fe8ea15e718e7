"""From marmoset tracer microscopy to connectivity maps in common brain spaces.

`run` starts the pipeline, and `open_results` reads what it wrote. The other functions are the tools of `bmcr`, for data
in files or in memory. Coordinates are RAS millimetres. Each function is imported when it is first used.
"""

import os
from importlib import import_module

from bmcr_app.core.errors import (
    BmcrError,
    BusyError,
    DataError,
    DataWarning,
    DiskError,
    InvalidDatasetError,
    MissingInputError,
    NoMatchError,
    OutputError,
    UnknownLevelError,
    UnreadableError,
    UsageError,
)

__version__ = "0.2.0"

# nipype and pydra report each import to a server, and templateflow refreshes its index, unless told not to first.
os.environ.update(NO_ET="1", NIPYPE_NO_ET="1", TEMPLATEFLOW_AUTOUPDATE="0", TEMPLATEFLOW_USE_DATALAD="0")
# On a GPU, PyTorch would compile kernels for some products, which needs a C compiler that the image does not have.
os.environ.setdefault("TORCH_DISABLE_NATIVE_JIT", "1")

__all__ = [
    "BmcrError",
    "BusyError",
    "DataError",
    "DataWarning",
    "DiskError",
    "InvalidDatasetError",
    "MissingInputError",
    "NoMatchError",
    "OutputError",
    "Registration",
    "SectionArray",
    "StudyResults",
    "SubjectResults",
    "TemplateSpace",
    "UnknownLevelError",
    "UnreadableError",
    "UsageError",
    "apply_transform",
    "detect_cells",
    "from_flatmap",
    "get_template",
    "open_results",
    "register",
    "run",
    "segment_tracer",
    "to_flatmap",
    "whereami",
]

_HOMES = {
    "run": "run",
    "open_results": "study",
    "StudyResults": "study",
    "SubjectResults": "subject",
    "SectionArray": "sections",
    "segment_tracer": "segmentation",
    "detect_cells": "segmentation",
    "register": "registration",
    "Registration": "registration",
    "apply_transform": "transforms",
    "to_flatmap": "flatmaps",
    "from_flatmap": "flatmaps",
    "whereami": "whereami",
    "get_template": "templates",
    "TemplateSpace": "templates",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.api.public.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
