"""Published templates: Marmoset Brain Mapping by pinned checksums, all others through the templateflow client."""

from __future__ import annotations

import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

from bmcr_app.core.errors import BusyError, UsageError
from bmcr_app.core.volume import Volume
from bmcr_app.io.files import remove
from bmcr_app.io.images import nifti
from bmcr_app.io.tables.label_tables import read_region_names
from bmcr_app.spaces.client import open_client
from bmcr_app.spaces.credit import mbm_record
from bmcr_app.spaces.download import download, verify
from bmcr_app.spaces.install import TemplateContents, editing, install
from bmcr_app.spaces.levels import nest
from bmcr_app.spaces.templates import CONTRASTS, Atlas, Template

MBM = "MBMv3"
_MBM_ATLASES = ("Paxinos", "RikenBMA", "MBM_vH", "MBM_vM", "MBM_vL", "MBM_subcortical", "TissueSeg3", "TissueSeg6")
_CORTEX, _WHITE_MATTER = 1, 3


def _tract_atlas(folder: Path) -> Atlas:
    """The white-matter atlas has one volume a tract, numbered from 0. Where tracts overlap, the smaller one wins."""
    tracts = nifti.read_volume(folder / "MBM_wm.nii.gz", components=True)
    labels = np.zeros(tracts.grid.shape, np.uint8)
    for number in np.argsort(-np.count_nonzero(tracts.data, axis=(0, 1, 2)), kind="stable"):
        labels[tracts.data[..., number] > 0] = number + 1
    rows = (line.split(maxsplit=1) for line in (folder / "MBM_wm.txt").read_text().splitlines() if line.strip())
    return Atlas(Volume(labels, tracts.affine), {int(number) + 1: name.strip() for number, name in rows})


def _mbm_contents(folder: Path, description: dict[str, object]) -> TemplateContents:
    atlases = {
        stem.replace("_", ""): Atlas(
            nifti.read_labels(folder / f"{stem}.nii.gz"), read_region_names(folder / f"{stem}.txt")
        )
        for stem in _MBM_ATLASES
    }
    for fine, coarse in (("MBMvH", "MBMvM"), ("MBMvM", "MBMvL")):
        atlases[fine] = nest(atlases[fine], coarse, atlases[coarse])
    tissue = atlases["TissueSeg6"].labels
    return TemplateContents(
        images={name: nifti.read_volume(folder / f"Pitt_marmoset.{name.upper()}.nii.gz") for name in ("T2w", "T1w")},
        masks={
            "brain": nifti.read_mask(folder / "Pitt_marmoset.mask.nii.gz"),
            "cortex": tissue.with_data(tissue.data == _CORTEX),
            "WM": tissue.with_data(tissue.data == _WHITE_MATTER),
        },
        atlases={**atlases, "MBMwm": _tract_atlas(folder)},
        description=description,
    )


def fetch_mbm(root: Path, source: str | None, say: Callable[[str], None]) -> tuple[Template, list[str]]:
    """Install Marmoset Brain Mapping from its published address, a mirror's address or a folder."""
    record = mbm_record()
    source = source or record["Source"]
    remote = source.startswith(("http://", "https://"))
    folder = root / f".download-{MBM}" if remote else Path(source)
    try:
        for name, sha256 in record["Files"].items():
            if remote:
                say(f"Fetching {name}")
                folder.mkdir(parents=True, exist_ok=True)
                download(f"{source.rstrip('/')}/{name}", folder / name, sha256)
            else:
                verify(folder / name, sha256, folder / name)
        say("\n" + (folder / "License.txt").read_text(encoding="utf-8").strip() + "\n")
        template, notes = install(root, MBM, _mbm_contents(folder, record["Description"]))
        shutil.copyfile(folder / "License.txt", template.folder / "LICENSE")
    except (BusyError, KeyboardInterrupt):
        remote = remote and not any(folder.iterdir())  # what has arrived is kept for resuming
        raise
    finally:
        if remote:
            remove(folder)
    return template, notes


def fetch_from_templateflow(root: Path, name: str) -> Template:
    """Download a template's finest images, brain mask and atlases, and nothing else."""
    with tempfile.TemporaryDirectory() as scratch:
        client = open_client(Path(scratch))  # an empty root gets the client's bundled index
        if name not in (known := sorted(client.templates())):
            raise UsageError(f"No template {name!r} is published. Choose {MBM}, or one of: {', '.join(known)}.")
        files = [path for path in client.ls(name, suffix=[*CONTRASTS, "mask", "dseg"]) if "_res-" in path.name]
        finest = min((int(path.name.split("_res-")[1].split("_")[0]) for path in files), default=None)
        try:
            client.get(name, suffix=[*CONTRASTS, "mask", "dseg"], resolution=[finest, None])
        except (OSError, RuntimeError) as error:
            raise BusyError(f"TemplateFlow could not deliver {name} ({error}). Check the connection.") from None
        fetched = Template(name, Path(scratch) / f"tpl-{name}")
        if not fetched.images:
            raise UsageError(f"TemplateFlow's {name} has no single anatomical image. Use `bmcr template import`.")
        template = Template(name, root / f"tpl-{name}")
        with editing(template) as staged:
            for path in fetched.folder.iterdir():
                if path.is_file() and path.stat().st_size:
                    shutil.copyfile(path, staged.folder / path.name)
    return template
