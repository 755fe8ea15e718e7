"""A made-up output folder of boxes at known places, none of them symmetric. All numbers are RAS millimetres.

The template's cortex is the slab 1 < z < 2, with the pia on top. Its flat map is that slab, turned.
"""

import json
from pathlib import Path

import numpy as np

from bmcr_app.core.geometry import Grid
from bmcr_app.cortex.files.store import made_from
from bmcr_app.io.images.store import Pyramid, SectionWriter
from bmcr_app.spaces.itk import write_transform
from bmcr_app.spaces.templates import Template
from bmcr_app.spaces.transforms import Linear, Transform
from support.app import save_nifti

EXTENT = np.array([[-3.0, -3.0, -2.4], [5.0, 3.0, 2.4]])
BRAIN = np.array([[-2.6, -2.6, -2.0], [4.6, 2.6, 2.0]])
MIDLINE = 1.0
TRACER = {
    "01": np.array([[-2.0, -1.2, 1.2], [-1.2, -0.6, 1.6]]),
    "02": np.array([[-1.6, -1.2, 1.2], [-0.4, -0.6, 1.6]]),
}
SITES = {"01": [-1.6, -0.9, 1.5], "02": [3.0, 1.5, 1.5]}
AXON = np.array([[2.0, -1.2, -1.0], [2.01, -0.6, 0.0]])
FIBRES = np.array([[2.4, -1.2, -1.6], [3.2, -0.6, -1.2]])
CELLS = [(0.0, -0.9, -0.5, "DY", "supragranular"), (3.5, -0.9, 0.5, "DY", "infragranular")]
CELLS += [(0.0, 1.0, 0.5, "DY", "supragranular"), (-1.0, -0.9, -1.5, "F B", "n/a")]
REGIONS = {7: "Front cortex", 2**24 + 1: "Back cortex", 30: "<img src=x onerror=alert(1)> & nucleus"}
NUCLEUS = np.array([[-1.0, 0.4, -1.4], [0.0, 1.4, -0.6]])
TO_NATIVE = np.array([10.0, -4.0, 1.0])
TO_OTHER = np.array([-20.0, 3.0, 0.4])
_LETTERS = {"R": (0, 1), "L": (0, -1), "A": (1, 1), "P": (1, -1), "S": (2, 1), "I": (2, -1)}


def lattice(letters, spacing, extent=EXTENT):
    """Shape and affine of an array that fills `extent`, and whose indices increase towards `letters`."""
    shape, affine = [], np.diag([0.0, 0, 0, 1])
    for index, (letter, step) in enumerate(zip(letters, np.broadcast_to(spacing, 3), strict=True)):
        axis, sign = _LETTERS[letter]
        shape.append(round((extent[1, axis] - extent[0, axis]) / step))
        affine[axis, index], affine[axis, 3] = sign * step, extent[int(sign < 0), axis] + sign * step / 2
    return tuple(shape), affine


def positions(shape, affine):
    """x, y and z of every voxel, as arrays that broadcast."""
    indices, along = np.ogrid[tuple(slice(n) for n in shape)], np.abs(affine[:3, :3]).argmax(axis=1)
    return [affine[axis, i] * indices[i] + affine[axis, 3] for axis, i in enumerate(along)]


def inside(box, shape, affine):
    x, y, z = ((low < at) & (at < high) for at, low, high in zip(positions(shape, affine), *box, strict=True))
    return x & y & z


def write_json(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(content, default=np.ndarray.tolist))


def write_store(path, affine, channels, labels=None):
    """`channels` are arrays (section, row, column) by role."""
    pixels = np.stack(list(channels.values())).astype(np.uint16)
    store = Pyramid(path, Grid(pixels.shape[1:], affine), list(channels))
    for pyramid, data in [(store, pixels), *([] if labels is None else [(store.mask_of(), labels[None] * 1)])]:
        pyramid.prepare()
        for section in np.flatnonzero(data.any(axis=(0, 2, 3))).tolist():
            SectionWriter(pyramid, section).push(data[:, section].astype("u1" if pyramid.labels else "u2"))
        pyramid.seal([1000] * len(pyramid.channels))
    write_json(
        path.with_name(path.name.replace(".ome.zarr", ".json")), {"Affine": affine, "ChannelRoles": store.channels}
    )


def write_shift(there, back, shift):
    """The image transforms between a space and one in which every point lies `shift` further."""
    for path, sign in ((there, -1), (back, 1)):
        matrix = np.eye(4)
        matrix[:3, 3] = sign * shift
        write_transform(path, Transform((Linear(matrix),)))


def flat_of(point):
    x, y, z = np.moveaxis(np.asarray(point, float), -1, 0)
    return np.stack([np.sign(x - MIDLINE) * y, 10 - np.abs(x - MIDLINE), z - 1], axis=-1)


FLAT = lattice("RAS", (0.1, 0.1, 0.1), np.array([[-3.0, 6.0, 0.0], [3.0, 10.4, 1.0]]))


def _dense(shape, affine):
    return np.stack(np.broadcast_arrays(*positions(shape, affine)), axis=-1)


def _unfolded(hemi):
    u, v, depth = np.moveaxis(_dense(*FLAT), -1, 0)
    sign = 1 if hemi == "R" else -1
    return np.stack([MIDLINE + sign * (10 - v), sign * u, depth + 1], axis=-1), (np.abs(u) < 2.6) & (v > 6.4) & (v < 10)


def _write_field(path, moves, known, affine):
    vectors = np.where(known[..., None], moves * [-1, -1, 1], [0, 0, 4096])
    save_nifti(path, vectors[:, :, :, None].astype(np.float32), affine)


def _write_flatmap(template, cortex, grid):
    for hemi in "LR":
        start, (points, known) = template.folder / f"tpl-Box_hemi-{hemi}", _unfolded(hemi)
        _write_field(f"{start}_from-Box_to-flatmap_mode-image_xfm.nii.gz", points - _dense(*FLAT), known, FLAT[1])
        own = cortex & ((_dense(*grid)[..., 0] > MIDLINE) == (hemi == "R"))
        moves = flat_of(_dense(*grid)) - _dense(*grid)
        _write_field(f"{start}_from-flatmap_to-Box_mode-image_xfm.nii.gz", moves, own, grid[1])
        save_nifti(f"{start}_desc-mask_flatmap.nii.gz", known.astype(np.uint8), FLAT[1])
        record = {"MadeFrom": made_from(template), "Atlases": {}}
        write_json(Path(f"{start}_from-Box_to-flatmap_mode-image_xfm.json"), record)


def _write_template(folder, name, grid, image, atlas, labels, names, midline):
    start = folder / f"tpl-{name}" / f"tpl-{name}"
    save_nifti(f"{start}_res-1_T2w.nii.gz", image.astype(np.float32), grid[1])
    save_nifti(f"{start}_res-1_atlas-{atlas}_dseg.nii.gz", labels.astype(np.int32), grid[1])
    rows = "".join(f"{index}\t{text}\n" for index, text in names.items())
    Path(f"{start}_atlas-{atlas}_dseg.tsv").write_text(f"index\tname\n{rows}")
    write_json(start.parent / "template_description.json", {"Name": f"<b>{name}</b>", "Midline": midline})
    return start


def write_templates(folder):
    grid = lattice("LPS", 0.2)
    brain, (_, y, z) = inside(BRAIN, *grid), positions(*grid)
    cortex = brain & (z > 1)
    labels = cortex * np.where(y > 0, 7, 2**24 + 1) + 30 * inside(NUCLEUS, *grid)
    start = _write_template(folder, "Box", grid, 50 * brain, "Areas", labels, REGIONS, MIDLINE)
    for ending in ("label-cortex_mask", "label-WM_mask", "desc-depth_cortex"):
        save_nifti(f"{start}_res-1_{ending}.nii.gz", cortex.astype(np.uint8), grid[1])
    _write_flatmap(Template("Box", start.parent), cortex, grid)
    grid = lattice("PIR", 0.2, EXTENT + TO_OTHER)
    blob = inside(TRACER["01"] + TO_OTHER, *grid)
    other = _write_template(folder, "Other", grid, blob, "Blobs", 5 * blob, {5: "Far blob"}, MIDLINE + TO_OTHER[0])
    write_shift(Path(f"{other}_from-Box_mode-image_xfm.h5"), Path(f"{start}_from-Other_mode-image_xfm.h5"), TO_OTHER)


def micr(out, subject, ending):
    return out / f"sub-{subject}" / "micr" / f"sub-{subject}_sample-brain_{ending}"


def write_sections(out, subject, space, orientation, box, spacing=(0.2, 0.02, 0.025), shift=0.0):
    """A two-photon store with tracer in one box. `orientation` is that of column, row and section."""
    grid = lattice(orientation[::-1], spacing, EXTENT + shift)
    tracer = inside(box + shift, *grid)
    channels = {"background": 300 * inside(BRAIN + shift, *grid), "tracer": 500 * tracer}
    path = micr(out, subject, f"space-{space}_desc-stitched_2PE.ome.zarr")
    write_store(path, grid[1], channels, tracer | inside(AXON + shift, *grid))


def _write_maps(out, subject, density):
    grid, box = lattice("LPS", 0.2), TRACER[subject]
    seen = inside(EXTENT, *grid) & ((positions(*grid)[1] < 2) | (subject == "01"))
    for ending, values in {
        "tracer_density": density * inside(box, *grid),
        "coverage_probseg": seen,
        "injection_mask": ~seen,
    }.items():
        save_nifti(micr(out, subject, f"space-Box_desc-{ending}.nii.gz"), values.astype(np.float32), grid[1])
    write_json(micr(out, subject, "space-Box_desc-injection_mask.json"), {"Centre": SITES[subject]})
    for hemi in "LR":
        points = _unfolded(hemi)[0]
        stack = density * ((points > box[0]) & (points < box[1])).all(axis=-1)
        save_nifti(micr(out, subject, f"hemi-{hemi}_space-Box_desc-tracerDensity_flatmap.nii.gz"), stack, FLAT[1])


def _write_other_modalities(out):
    grid = lattice("PIR", (0.6, 0.04, 0.04))
    stain = {
        "red": 1000 * inside(NUCLEUS, *grid),
        "green": 0 * inside(BRAIN, *grid),
        "blue": 1000 * inside(NUCLEUS, *grid),
    }
    write_store(micr(out, "01", "space-Box_desc-nisslSections_BF.ome.zarr"), grid[1], stain)
    grid = lattice("LPS", 0.2)
    directions = inside(FIBRES, *grid)[..., None] * np.array([0, 9, 0], np.float32)
    save_nifti(out / "sub-01/dwi/sub-01_space-Box_desc-streamlineDirection_density.nii.gz", directions, grid[1])
    rows = "".join("\t".join(map(str, row)) + "\n" for row in CELLS)
    micr(out, "01", "space-Box_desc-retrograde_cells.tsv").write_text(f"x\ty\tz\ttracer\tlayer\n{rows}")
    micr(out, "01", "space-Box_desc-retrograde_injections.tsv").write_text("x\ty\tz\ttracer\n0\t2\t1.5\tDY\n")
    for stain, what in (("DY", "retrograde"), ("DY", "supragranular"), ("DY", "infragranular"), ("FB", "retrograde")):
        density = 40 * inside(TRACER["01"], *grid) * np.float32(stain == "DY")
        save_nifti(micr(out, "01", f"stain-{stain}_space-Box_desc-{what}_density.nii.gz"), density, grid[1])


def write_study(out, templates):
    """Two brains in the template Box, which lies outside `out`. The first also has its own space."""
    write_templates(templates)
    write_json(out / "logs" / "spaces.json", {"Folders": [str(templates)]})
    for subject, density, pixel in (("01", 0.5, 0.01), ("02", 0.3, 0.02)):
        write_sections(out, subject, "Box", "RIP", TRACER[subject], (0.2, pixel, pixel))
        _write_maps(out, subject, density)
    _write_other_modalities(out)
    write_sections(out, "01", "2PE", "LSA", TRACER["01"], shift=TO_NATIVE)
    start = out / "sub-01/xfm/sub-01_sample-brain"
    write_shift(
        *(Path(f"{start}_{way}_mode-image_xfm.h5") for way in ("from-Box_to-2PE", "from-2PE_to-Box")), TO_NATIVE
    )
    return out
