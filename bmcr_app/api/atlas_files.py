"""Masks and atlases as a user names them: a file, and which of its labels or tables is meant."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from bmcr_app.core.errors import DataError
from bmcr_app.core.feedback import Feedback
from bmcr_app.core.label_arrays import region_ids
from bmcr_app.core.labels import LabelTable
from bmcr_app.core.volume import Volume
from bmcr_app.io.images import nifti
from bmcr_app.io.images.header_override import AS_STATED, HeaderOverride
from bmcr_app.io.tables.label_tables import read_label_table
from bmcr_app.spaces.install import check_brain_size

_IMAGE_ENDINGS = "|".join(map(re.escape, (*nifti.READABLE, *nifti.TIFF)))


def mask_file(text: str) -> tuple[Path, list[int]]:
    """`FILE`, or `FILE:1,3` for some ids of a label image."""
    match = re.fullmatch(r"(.+):(\d+(?:,\d+)*)", text)
    return (Path(match[1]), [int(index) for index in match[2].split(",")]) if match else (Path(text), [])


def read_mask(text: str, kind: str, feedback: Feedback, override: HeaderOverride = AS_STATED) -> Volume:
    path, ids = mask_file(text)
    if ids:
        labels = nifti.read_labels(path, override=override)
        mask = np.isin(labels.data, ids)
        if not mask.any():
            wanted = ",".join(map(str, ids))
            raise DataError(f"{path} has no voxel with the id {wanted}, so the {kind} mask would be empty.")
        return labels.with_data(mask)
    if kind != "brain" and np.count_nonzero(np.unique(nifti.read_volume(path, override).data) >= 1) > 1:
        feedback.warn(f"{text} holds several labels, and all are taken as {kind}. To choose some, write {text}:1,2")
    return nifti.read_mask(path, override)


def atlas_files(text: str) -> tuple[Path, Path | None, str]:
    """The image, the table and its title, of `FILE`, `FILE,TABLE` or `FILE,TABLE#TITLE`."""
    match = re.fullmatch(rf"(.+?(?:{_IMAGE_ENDINGS})),(.+)", text, flags=re.IGNORECASE)  # a path may hold commas
    if not match:
        return Path(text).expanduser(), None, ""
    table, title = Path(match[2]).expanduser(), ""
    if not table.exists() and "#" in table.name:
        file, _, title = table.name.rpartition("#")
        table = table.with_name(file or table.name)
    return Path(match[1]).expanduser(), table, title


def read_atlas(
    name: str, image: Path, table: Path | None, title: str = "", override: HeaderOverride | None = None
) -> tuple[Volume, LabelTable]:
    check_brain_size(nifti.read_grid(image, override or AS_STATED), image, override)
    labels = nifti.read_labels(image, override=override or AS_STATED)
    if table is None:
        return labels, LabelTable()
    return labels, read_label_table(table, (image.name, name), region_ids(labels.data), title)
