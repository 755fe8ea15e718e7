"""A box of a brain, whose regions are slabs along y. Its midline is at x = 1."""

import numpy as np

from bmcr_app.core.geometry import Grid
from bmcr_app.core.volume import Volume
from bmcr_app.spaces.install import TemplateContents, install
from bmcr_app.spaces.templates import Atlas

GRID = Grid((24, 44, 16), np.array([[0.2, 0, 0, -1.3], [0, 0.2, 0, -0.3], [0, 0, 0.2, 0.7], [0, 0, 0, 1]]))
_X, _Y, _Z = np.moveaxis(GRID.points(), 3, 0)
BRAIN = (np.abs(_X - 1) < 2) & (_Y > 0) & (_Y < 8) & (_Z > 1) & (_Z < 3.4)
FINE = Atlas(
    Volume((BRAIN & (_Z > 2)) * np.digitize(_Y, [0, 1, 3, 4, 6.4]).astype(np.uint8), GRID.affine),
    dict(enumerate(["V1", "V2", "Area 3", "Area 4", "PFC"], 1)),
    parent="Lobes",
    parents={1: 10, 2: 10, 3: 20, 4: 20, 5: 30},
)
LOBES = Atlas(
    FINE.labels.with_data(np.uint8([0, 10, 10, 20, 20, 30])[FINE.labels.data]), {10: "Back", 20: "Middle", 30: "Front"}
)


def install_slabs(root, name="Box", **description):
    masks, atlases = {"brain": Volume(BRAIN, GRID.affine)}, {"Fine": FINE, "Lobes": LOBES}
    return install(root, name, TemplateContents({}, masks, atlases, {"Midline": 1, **description}))[0]
