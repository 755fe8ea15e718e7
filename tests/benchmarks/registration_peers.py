"""greedy and ANTs SyN, run on the same volumes as our engines. Each gives its transform and its seconds."""

import time
from dataclasses import dataclass

import nibabel as nib
import numpy as np

from bmcr_app.core.resources import available_cores
from bmcr_app.io.images.nifti import write_volume
from bmcr_app.spaces.itk import LPS, read_transform
from bmcr_app.spaces.transforms import Displacement, Linear, Transform


@dataclass
class Stopwatch:
    wall: float = 0.0
    cpu: float = 0.0

    def __enter__(self):
        self.wall, self.cpu = time.perf_counter(), time.process_time()
        return self

    def __exit__(self, *_):
        self.wall, self.cpu = time.perf_counter() - self.wall, time.process_time() - self.cpu


def write_pair(case, folder):
    """Uncompressed, so that reading costs a peer next to nothing."""
    paths = folder / "fixed.nii", folder / "moving.nii"
    for path, volume in zip(paths, (case.fixed, case.moving), strict=True):
        write_volume(path, volume.with_data(volume.data.astype(np.float32)))
    return [str(path) for path in paths]


def greedy(case, folder):
    from picsl_greedy import Greedy3D

    fixed, moving = write_pair(case, folder)
    common = f"-threads {available_cores()} -V 0 -i {fixed} {moving} -n 100x50x10"
    matrix, warp = folder / "affine.mat", folder / "warp.nii"
    with Stopwatch() as watch:
        Greedy3D().execute(f"{common} -a -dof 12 -m NMI -ia-image-centers -o {matrix}")
        Greedy3D().execute(f"{common} -m NCC 2x2x2 -s 2vox 0.5vox -wp 0 -it {matrix} -o {warp}")
    vectors = nib.load(warp).get_fdata(dtype=np.float32)[:, :, :, 0] * np.diag(LPS)[:3]
    return Transform((Displacement(case.fixed.grid, vectors), Linear(np.loadtxt(matrix)))), watch


def syn(case, folder):
    import ants

    fixed, moving = map(ants.image_read, write_pair(case, folder))
    with Stopwatch() as watch:
        ants.registration(fixed, moving, "SyN", outprefix=str(folder / "syn"), write_composite_transform=True)
    return read_transform(folder / "synComposite.h5"), watch
