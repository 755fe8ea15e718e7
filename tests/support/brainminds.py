"""Stand-ins for the Brain/MINDS release, under its real names, and a loopback server for them.

They are written with nibabel and h5py, so that they share no code with what reads them.
"""

import http.server
import threading
from contextlib import contextmanager
from dataclasses import dataclass

import h5py
import nibabel as nib
import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage

from support.app import save_nifti

AVERAGE = "BMCR_STPT_template/STPT_population_average"
WARPS = "BMCR_STPT_template/ANTs_trafos/MBM_v3"
FIRST_CORNER = np.array([-14.508, -17.811, -13.689])
BOX = np.array([29.0, 40.0, 24.5])
LICENCE = "Stand-in licence: attribution is required."
FULL = 28.0
"""The stand-ins' value of a voxel that is all tracer. The real one is unknown."""


def real_box(spacing):
    """The shape and affine of the release's box at another voxel size."""
    affine = np.diag([spacing, spacing, spacing, 1.0])
    affine[:3, 3] = FIRST_CORNER + spacing / 2
    return tuple(np.rint(BOX / spacing).astype(int)), affine


def axes_of(shape, affine):
    return np.meshgrid(
        *(affine[i, i] * np.arange(shape[i]) + affine[i, 3] for i in range(3)), indexing="ij", sparse=True
    )


def toy_labels(shape, affine, shift=(0, 0, 0)):
    """A shell of cortex that narrows to the front and is open below, around two nuclei."""
    x, y, z = (axis - move for axis, move in zip(axes_of(shape, affine), shift, strict=True))
    radius = np.sqrt((x / (9.5 - 0.22 * y)) ** 2 + ((y - 2) / 15) ** 2 + ((z - 1 + 0.1 * y) / (7 - 0.15 * y)) ** 2)
    shell = (radius < 1) & (radius > 0.72) & (z > -4)
    nuclei = (abs(x) - 3) ** 2 + (y - 3) ** 2 + z**2 < 4
    return ((shell + 3 * nuclei) + (shell | nuclei) * (x > 0)).astype(np.int16), radius < 1


def ball(shape, affine, centre, radius):
    return sum((axis - middle) ** 2 for axis, middle in zip(axes_of(shape, affine), centre, strict=True)) < radius**2


def write_itk(path, shift, field=None):
    """A composite that adds `shift` to a point, in RAS. `field` is a shape and an affine, for a field of zeros."""
    members = [("AffineTransform", np.r_[np.eye(3).ravel(), np.multiply(shift, (-1, -1, 1))], np.zeros(3))]
    if field:
        shape, affine = field
        fixed = np.r_[shape, affine[:3, 3] * (-1, -1, 1), np.diag(affine)[:3], np.diag([-1, -1, 1]).ravel()]
        members.append(("DisplacementFieldTransform", np.zeros(3 * np.prod(shape), np.float32), fixed))
    path.parent.mkdir(parents=True, exist_ok=True)
    with h5py.File(path, "w") as file:
        file["TransformGroup/0/TransformType"] = [b"CompositeTransform_float_3_3"]
        for number, (kind, parameters, fixed) in enumerate(members, start=1):
            file[f"TransformGroup/{number}/TransformType"] = [f"{kind}_float_3_3".encode()]
            file[f"TransformGroup/{number}/TransformParameters"] = parameters
            file[f"TransformGroup/{number}/TransformFixedParameters"] = fixed
    return path


def write_average(top, labels, affine, brain, small_affine):
    """`labels` are at 50 µm in the real release, and `brain` at 100 µm."""
    image = np.where(brain, 1000, 10).astype(np.uint16)
    save_nifti(top / AVERAGE / "atlas_segmentation.nii.gz", labels, affine)
    save_nifti(top / AVERAGE / "STPT_template_small.nii.gz", image, small_affine)
    stained = np.zeros(labels.shape, [(colour, "u1") for colour in "RGB"])
    stained["B"] = 90 * (labels > 0)
    save_nifti(top / AVERAGE / "avg_Nissl.nii.gz", stained, affine)
    save_nifti(top / AVERAGE / "avg_Backlit.nii.gz", image, small_affine)
    rows = (f'{index} 255 0 0 1 1 1 "Region {index}"' for index in range(1, labels.max() + 1))
    (top / AVERAGE / "atlas_segmentation.txt").write_text("\n".join(rows))
    (top / "LICENSE.txt").write_text(LICENCE)


@dataclass
class Planted:
    """One injection's truth."""

    density: np.ndarray
    cells: np.ndarray


def write_case(top, name, grid, index_affine, site, target, *, first_index=1, axons=0.0, streamlines=60):
    """A saturated site with cells, a patch of tracer at `target`, and streamlines between the two."""
    (shape, affine), random = grid, np.random.default_rng(0)
    cells = np.array(site) + random.normal(0, 0.45, (3000, 3))
    counts = np.zeros(shape, np.float32)
    np.add.at(counts, tuple(np.rint(apply_affine(np.linalg.inv(affine), cells)).astype(int).T), 1)
    box = ndimage.find_objects((counts > 0).astype(np.uint8))[0]
    counts[box] = ndimage.gaussian_filter(counts[box], 0.2 / affine[0, 0])
    counts *= 100 / counts.max()
    counts[counts < 5] = 0
    density = np.maximum(np.maximum(counts > 1, np.float32(0.2) * ball(shape, affine, target, 1.5)), np.float32(axons))
    stacks = top / "BMCR_core_data/Processed_tracer_data" / name / "3D_stacks_small"
    stacks.mkdir(parents=True)
    for what, values in (("tracer_positive_voxels", density * FULL), ("cell_density", counts)):
        image = nib.Nifti1Image(np.rint(values * (65535 / values.max())).astype(np.uint16), affine)
        image.header.set_slope_inter(values.max() / 65535, 0)
        nib.save(image, stacks / f"anterograde_{what}.nii.gz")
    meta = top / "BMCR_core_data/meta_data" / name / "meta"
    meta.mkdir(parents=True)
    indices = apply_affine(np.linalg.inv(index_affine), cells) + first_index
    np.savetxt(meta / "anterograde_cell_locations_vox.csv", np.c_[indices, np.zeros(len(cells))], "%.3f", ",")
    lines = [np.linspace(site, target, 100) + random.normal(0, 0.15, 3) for _ in range(streamlines)]
    nib.streamlines.save(nib.streamlines.Tractogram(lines, affine_to_rasmm=np.eye(4)), meta / "track.tck")
    return Planted(density, cells)


@contextmanager
def serving(folder, breaks_off=lambda path, start: False):
    """A loopback server with ranges. It yields its address, and a list of the path and first byte of each request."""
    asked = []

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            file, start = folder / self.path.lstrip("/"), int(self.headers.get("Range", "bytes=0-")[6:-1])
            asked.append((self.path, start))
            if not file.is_file():
                self.send_error(403)
                return
            body = file.read_bytes()[start:]
            self.send_response(206 if start else 200)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body[: len(body) // 2] if breaks_off(self.path, start) else body)

        def log_message(self, *_):
            pass

    class Server(http.server.ThreadingHTTPServer):
        def handle_error(self, *_):
            """A client that only wants a size hangs up early."""

    with Server(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}", asked
        finally:
            server.shutdown()
