"""A small study to correct in the browser: the tiny brain with a template of its own, and a few mounted sections."""

import nibabel as nib
import numpy as np
from PIL import Image
from scipy import ndimage

from bmcr_app.core.volume import Volume
from bmcr_app.simulate.histology import Cutting
from bmcr_app.spaces.install import TemplateContents, install
from bmcr_app.spaces.templates import Atlas
from support import brains, study
from support.app import micr, rows_of
from support.mounted import import_folder

CONFIG = """\
[registration]
transform = "rigid"
search_poses = false
[full_resolution]
enabled = false
[histology]
pixels_across = 48
smoothing_rounds = 1
"""
TO_TEMPLATE = np.array([3.0, 1.0, -2.0])
AREAS = {1: "Upper left", 2: "Upper right", 3: "Lower left", 4: "Lower right"}
DIM_SECTION = 10
UPSIDE_DOWN = 3
FIRST_NUMBER = 101
_BIN = 5


def at(section, column, row):
    """A place in a section's pixels, whose corners are at whole numbers."""
    return brains.world([section - 1, row - 0.5, column - 0.5])


def box(section, left, top, right, bottom):
    return [at(section, *corner) for corner in ((left, top), (right, top), (right, bottom), (left, bottom))]


def write_template(folder, brain):
    """The brain itself in voxels of 50 µm, moved by `TO_TEMPLATE`, with an area in each quarter of a section."""
    sections, rows, columns = brains.SHAPE
    light = brain[0].reshape(sections, rows // _BIN, _BIN, columns // _BIN, _BIN).mean(axis=(2, 4), dtype="f4")
    corner = brains.world([0, (_BIN - 1) / 2, (_BIN - 1) / 2])
    affine = np.eye(4)
    affine[:3, :3] = (brains.world(np.diag([1, _BIN, _BIN])) - brains.world([0, 0, 0])).T
    affine[:3, 3] = corner + TO_TEMPLATE
    tissue = ndimage.binary_fill_holes(light > 150)
    _, row, column = np.indices(light.shape)
    areas = tissue * (1 + (column >= light.shape[2] / 2) + 2 * (row >= light.shape[1] / 2))
    image, mask, labels = (Volume(data, affine) for data in (light, tissue, areas.astype("i4")))
    install(folder, "Tiny", TemplateContents({"2PE": image}, {"brain": mask}, {"Areas": Atlas(labels, AREAS)}, {}))


def write_slides(folder):
    """Ovals with a dark spot at the upper left, and one that was mounted upside down."""
    folder.mkdir()
    for number in range(1, 5):
        rows, columns = np.indices((60, 72))
        image = np.full((*rows.shape, 3), (238, 236, 234), np.uint8)
        image[np.hypot(rows - 30, (columns - 36) / 1.3) < 19] = (140, 140, 200)
        image[np.hypot(rows - 23, columns - 25) < 6] = (70, 70, 160)
        Image.fromarray(image[::-1] if number == UPSIDE_DOWN else image).save(folder / f"{number}.png")


def write_inputs(top):
    """`bids` has sub-01, a two-photon brain with one dim section, and sub-02, of Nissl sections."""
    brain = brains.tiny_brain()
    write_template(top / "templates", brain)
    brain[:, DIM_SECTION - 1] //= 3
    brains.write_sections(top / "bids", brain)
    write_slides(top / "slides")
    import_folder(top / "bids", top / "slides", Cutting(0.05, 0.1), subject="02")
    (top / "config.toml").write_text(CONFIG)


def write_bare_sections(bids, out, orientation, bright, spacing):
    """Results that are only a store with a bright box, of sections that are numbered from `FIRST_NUMBER`."""
    bids.mkdir()
    study.write_json(out / "dataset_description.json", {"DatasetLinks": {"raw": bids.as_uri()}})
    study.write_sections(out, "01", "2PE", orientation, bright, spacing)
    numbers = FIRST_NUMBER + np.arange(study.lattice(orientation[::-1], spacing)[0][0])
    micr(out, "desc-stitched_tiles.tsv").write_text("\n".join(["section", *map(str, numbers)]))


def site_of(out):
    """sub-01's injection site, indexed (section, row, column) in voxels of 50 µm."""
    image = nib.load(micr(out, "space-2PE_desc-injection_mask.nii.gz"))
    turn = nib.orientations.ornt_transform(nib.io_orientation(image.affine), nib.orientations.axcodes2ornt("PIR"))
    return np.asarray(image.as_reoriented(turn).dataobj) > 0


def regions_of(out):
    """The rows of sub-01's region table, by the area's name."""
    return {row["name"]: row for row in rows_of(micr(out, "space-Tiny_atlas-Areas_desc-tracer_connectivity.tsv"))}
