"""Steps of the group level by themselves, and further made-up outputs for the slab study's template."""

import nibabel as nib
import numpy as np

from bmcr_app.core.volume import Volume
from bmcr_app.io.bids.dwi import gradient_files
from bmcr_app.io.bids.mri_outputs import DwiFiles
from bmcr_app.io.bids.names import Names
from bmcr_app.io.files import write_sidecar
from bmcr_app.io.images import nifti
from bmcr_app.io.tables.gradients import write_gradients
from bmcr_app.io.tables.tabular import write_table
from bmcr_app.simulate.diffusion import protocol
from bmcr_app.workflows import init_group_wf
from bmcr_app.workflows.comparison.connectomes import CompareConnectomes, find_connectomes
from bmcr_app.workflows.engine import Workspace
from bmcr_app.workflows.engine.walk import walk
from bmcr_app.workflows.reportlets import read_reportlet
from support import slab_study as slab
from support.dwi import stick_signal, swirl


def connectome_parts(out, subjects):
    """Compare these subjects' connectomes. Returns the page's part for each atlas."""
    parts = []
    for (space, atlas), found in find_connectomes(out, subjects).items():
        record = out / "group" / ".records" / f"{space}_{atlas}.json"
        step = CompareConnectomes(Workspace(out, out, out), record, space=space, atlas=atlas, connectomes=found)
        parts += read_reportlet(step.execute()["reportlet"]).parts
    return parts


def outdated(bids, out, **options):
    """The names of the classes of the steps that are outdated in themselves."""
    agenda = walk(init_group_wf(bids, out, device="cpu", **options), "")
    return {type(task.step).__name__ for task in agenda.pending if task.status}


def write_nissl_and_diffusion(out, case):
    affine, image = np.diag([case.scale] * 3 + [1]) @ slab.AFFINE, slab.BRAIN * (1 + slab.AREAS / 10)
    sample = Names(out, {"sub": case.label, "sample": "brain"})
    nifti.write_volume(sample.micr("BF.nii.gz", space="2PE", desc="nissl"), Volume(image, affine))
    nifti.write_volume(sample.micr("mask.nii.gz", space="2PE", desc="nissl"), Volume(slab.BRAIN, affine))

    files, gradients = DwiFiles(Names(out, {"sub": case.label})), protocol((3000,), 32)
    fibres = swirl(slab.POINTS - (slab.MIDLINE, 0, 0))
    signal = stick_signal(fibres, gradients.bvals, gradients.directions) * slab.BRAIN[..., None]
    finer = affine @ np.diag([1, 0.5, 1, 1])  # or it would count as a crop
    nifti.write_volume(files.baseline, Volume(image.repeat(2, axis=1), finer))
    nifti.write_volume(files.mask, Volume(slab.BRAIN.repeat(2, axis=1), finer))
    nib.save(nib.Nifti1Image(signal.repeat(2, axis=1).astype("f4"), finer), files.series)
    write_gradients(*gradient_files(files.series), gradients, finer)
    write_sidecar(files.series, {})


def write_recovery(out, label, faintest):
    """A recovery test that finds all axons from `faintest` times the tissue up, and none below."""
    path = Names(out, {"sub": label, "sample": "brain"}).micr("recovery.tsv", desc="tracer")
    write_table(path, ("brightness", "share_found"), [(b, float(b >= faintest)) for b in (0.25, 0.5, 1, 2, 4, 16)])
    write_sidecar(path, {"FaintestFound": faintest, "ShareFound": float(faintest <= 2), "FalseArea": 0.0001})
