"""Write cells as Cell Counter XML. Fiji and BrainGlobe's napari plugin share the format, but not its conventions."""

from __future__ import annotations

from pathlib import Path
from xml.sax.saxutils import escape

import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.io.files import atomic
from bmcr_app.io.plots.xml_exports import CELLFINDER_CELL, CELLFINDER_IMAGE

_HEAD = """<?xml version="1.0" encoding="UTF-8"?>
<CellCounter_Marker_File>
  <Image_Properties>
    <Image_Filename>{image}</Image_Filename>
  </Image_Properties>
  <Marker_Data>
    <Current_Type>0</Current_Type>
    <Marker_Type>
      <Type>{kind}</Type>
"""
_MARKER = "      <Marker><MarkerX>{2}</MarkerX><MarkerY>{1}</MarkerY><MarkerZ>{0}</MarkerZ></Marker>\n"
_TAIL = """    </Marker_Type>
  </Marker_Data>
</CellCounter_Marker_File>
"""


def _write(path: Path, pixels: Array, image: str, kind: str, name: str = "") -> None:
    with atomic(path) as temporary, temporary.open("w", encoding="utf-8") as stream:
        stream.write(_HEAD.format(image=escape(image), kind=kind))
        if name:
            stream.write(f"      <Name>{escape(name)}</Name>\n")
        stream.writelines(_MARKER.format(*pixel) for pixel in np.rint(pixels).astype(int))
        stream.write(_TAIL)


def write_for_napari(path: Path, pixels: Array) -> None:
    """As cellfinder writes its cells. `pixels` are (plane, row, column), counted from 0."""
    _write(path, pixels, CELLFINDER_IMAGE, CELLFINDER_CELL)


def write_for_fiji(path: Path, pixels: Array, image: str, name: str) -> None:
    """Fiji counts planes from 1, and expects the window of the stack to bear the title `image`."""
    _write(path, np.rint(pixels) + np.array([1, 0, 0]), image, "1", name)
