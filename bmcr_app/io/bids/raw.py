"""The top-level files of a raw BIDS dataset, created or extended by an import."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path

from bmcr_app import __version__
from bmcr_app.core.errors import OutputError, UsageError
from bmcr_app.io.files import write_json, write_text
from bmcr_app.io.locks import lock_folder
from bmcr_app.io.tables.tabular import MISSING, read_table

BIDS_VERSION = "1.11.0"
_README = """\
Raw data for bmcr-app, in the layout of the Brain Imaging Data Structure.

Sections lie in sub-*/micr, tiles in sourcedata, and MRI in sub-*/anat.
Describe here how the animals were prepared and how the images were taken.
"""


def check_target(root: Path, sources: Sequence[Path]) -> None:
    """An import never writes into what it reads."""
    if root.exists() and not root.is_dir():
        raise OutputError(f"{root} is a file. Give a folder for the dataset.")
    for source in sources:
        if source.is_dir() and root.resolve().is_relative_to(source.resolve()):
            raise UsageError(f"The dataset {root} would lie inside the input {source}. Choose a folder outside it.")


def _add_row(path: Path, row: Mapping[str, str], keys: Sequence[str]) -> None:
    """Add a row unless one with these keys is there. The user's own rows and columns stay."""
    import pandas as pd

    header, rows = list(row), []
    if path.exists():
        table = read_table(path, keys)
        if tuple(row[key] for key in keys) in zip(*(table.columns[key] for key in keys), strict=True):
            return
        header, rows = table.header, list(zip(*table.columns.values(), strict=True))
        row = {name: row.get(key, MISSING) for name, key in zip(header, table.columns, strict=True)}
    # Not by write_table, which would put an apostrophe before a genotype such as +/-.
    frame = pd.DataFrame([*rows, tuple(row.values())], columns=header).replace("", MISSING)
    write_text(path, frame.to_csv(sep="\t", index=False, lineterminator="\n"))


def describe_raw(root: Path, name: str) -> None:
    """Write a description and a README, unless the dataset has them."""
    if not (root / "dataset_description.json").exists():
        description = {"Name": name, "BIDSVersion": BIDS_VERSION, "DatasetType": "raw"}
        generated = [{"Name": "bmcr-app", "Version": __version__}]
        write_json(root / "dataset_description.json", {**description, "GeneratedBy": generated})
    if not list(root.glob("README*")):
        write_text(root / "README", _README)


def register_subject(root: Path, entities: Mapping[str, str]) -> None:
    """List a subject and its sample at the top of the dataset."""
    describe_raw(root, root.resolve().name)
    participant = {"participant_id": f"sub-{entities['sub']}"}
    with lock_folder(root):  # subjects may be imported side by side
        # The validator rejects a participant who has only sourcedata.
        if (root / participant["participant_id"]).is_dir():
            _add_row(root / "participants.tsv", participant, ("participant_id",))
        if "sample" in entities:
            sample = {"sample_id": f"sample-{entities['sample']}", **participant, "sample_type": "tissue"}
            _add_row(root / "samples.tsv", sample, ("sample_id", "participant_id"))
