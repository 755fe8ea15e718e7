"""What the last runs were given: their options, to run them alike again, and a sample of each subject's raw data."""

from __future__ import annotations

import os
import zlib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlparse

from bmcr_app.core.errors import UsageError
from bmcr_app.io.files import FORMAT_VERSION, is_stray, read_json, remove, to_json, write_text

_RUN, _CONFIG = "last-run.json", "config.toml"
_GROUP_RUN, _GROUP_CONFIG = "logs/.group-run.json", "logs/.group-config.toml"
FAILED_BADGE = '<span class="badge bad">'
"""On the report of a run that has failed, or has not ended yet."""

_SAMPLED_FILES, _SAMPLED_BYTES = 3, 2**18
_TEXTS = (".json", ".tsv", ".csv", ".txt", ".xml", ".yml", ".ini", ".bval", ".bvec")


def records_folder(output_dir: Path, subject: str) -> Path:
    return output_dir / f"sub-{subject}" / ".records"


def _raw_images(bids_dir: Path, subject: str) -> Iterator[Path]:
    """One from the middle of each folder, where the sections hold tissue."""
    for home in (bids_dir, bids_dir / "sourcedata"):
        for top, folders, names in os.walk(home / f"sub-{subject}", followlinks=True):
            folders.sort()
            if images := sorted(name for name in names if not is_stray(name) and not name.lower().endswith(_TEXTS)):
                yield Path(top, images[len(images) // 2])


def _sampled(path: Path) -> list[int] | None:
    """A file's size, and the checksum of a piece from its middle."""
    if not path.is_file():
        return None
    with path.open("rb") as stream:
        stream.seek((size := path.stat().st_size) // 2)
        return [size, zlib.crc32(stream.read(_SAMPLED_BYTES))]


def _read(output_dir: Path, subject: str) -> dict[str, Any]:
    path = records_folder(output_dir, subject) / _RUN
    return read_json(path) if path.is_file() else {}


def _keep(texts: Mapping[Path, str | None]) -> None:
    """A run that changes nothing leaves the files as they are."""
    for path, text in texts.items():
        if text is None:
            remove(path)
        elif not path.is_file() or path.read_bytes() != text.encode(errors="backslashreplace"):
            write_text(path, text)


def _with_config(options: Sequence[str], config: Path) -> list[str]:
    return [*options, *(("--config", str(config)) if config.is_file() else ())]


def remember_run(bids_dir: Path, output_dir: Path, subject: str, options: Sequence[str], config: str | None) -> None:
    """`options` are the flags that decide the results, but for the `config`, which is None if it is the default."""
    records = records_folder(output_dir, subject)
    images = (path for _, path in zip(range(_SAMPLED_FILES), _raw_images(bids_dir, subject), strict=False))
    sample = {path.relative_to(bids_dir).as_posix(): _sampled(path) for path in images}
    about = to_json({"Options": options, "RawSample": sample, "FormatVersion": FORMAT_VERSION})
    _keep({records / _RUN: about, records / _CONFIG: config})


def remember_group_run(output_dir: Path, options: Sequence[str], config: str | None) -> None:
    """As `remember_run`."""
    about = to_json({"Options": options, "FormatVersion": FORMAT_VERSION})
    _keep({output_dir / _GROUP_RUN: about, output_dir / _GROUP_CONFIG: config})


def is_remembered(output_dir: Path, subject: str) -> bool:
    """Results of bmcr-app 0.1.0 are not, and so do not say which corrections they hold."""
    return (records_folder(output_dir, subject) / _RUN).is_file()


def options_of_last_run(output_dir: Path, subject: str) -> list[str]:
    """With them a run redoes only what has changed. Before a subject kept its own, the study kept its last config."""
    stored = _read(output_dir, subject)
    config = records_folder(output_dir, subject) / _CONFIG if stored else output_dir / "logs" / _CONFIG
    return _with_config(stored.get("Options", ()), config)


def options_of_last_group_run(output_dir: Path) -> list[str] | None:
    """None if none is remembered."""
    path = output_dir / _GROUP_RUN
    return _with_config(read_json(path)["Options"], output_dir / _GROUP_CONFIG) if path.is_file() else None


def dataset_of(output_dir: Path) -> Path | None:
    """Where the raw dataset was at the last run."""
    description = output_dir / "dataset_description.json"
    link = read_json(description).get("DatasetLinks", {}).get("raw") if description.is_file() else None
    return Path(unquote(urlparse(link).path)) if link else None


def require_same_dataset(bids_dir: Path, output_dir: Path, subjects: Sequence[str]) -> None:
    """The dataset must be where the last run found it, or hold the same raw images, as a moved or copied one does."""
    if not bids_dir.is_dir():
        raise UsageError(f"{bids_dir} is not a folder. Give the raw dataset from which {output_dir} was made.")
    if (made_from := dataset_of(output_dir)) and made_from.resolve() == bids_dir.resolve():
        return
    samples = [_read(output_dir, subject).get("RawSample", {}) for subject in subjects]
    found = [(_sampled(bids_dir / name), before) for sample in samples for name, before in sample.items()]
    if not (same := [now == before for now, before in found if now]) or not all(same):
        where = f"It was made from {made_from}" if made_from else "It does not say from which it was made"
        verdict = "is not" if same else "cannot be recognised as"
        raise UsageError(
            f"{bids_dir} {verdict} the dataset from which {output_dir} was made. {where}. If that dataset has only "
            "been moved or copied, run the participant level once from its new place, and try again. Give that run "
            "the same options and --config as before, or it will compute other results."
        )
