"""Writes that are whole or absent, JSON, and listings of users' folders."""

from __future__ import annotations

import hashlib
import json
import logging
import os
import re
import shutil
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from bmcr_app.core.errors import DataError, MissingInputError

FORMAT_VERSION = 1
"""Written into everything we store. Raise it only together with a reader for the older form."""

MAX_JSON_BYTES = 16 * 2**20
ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "cp1252", "cp932")
"""The last is Shift-JIS. With more candidates, a lone µ or é in Windows-1252 is taken for another alphabet."""

_TEMPORARY = re.compile(r"(\.old)?\.[0-9a-f]{8}\..+|zarr\.[0-9a-f]{32}\.partial")
_STRAY = {"thumbs.db", "desktop.ini", "__macosx", "@eadir"}
_guesses_told: set[str] = set()


def remove(path: Path) -> None:
    """Delete a file, link or folder, if it is there."""
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """A hidden name, with the same extension, for a file or folder that replaces `path` if the block succeeds."""
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{uuid.uuid4().hex[:8]}.{path.name}")
    try:
        yield temporary
        if temporary.is_dir() and path.exists():
            previous = temporary.with_name(f".old{temporary.name}")
            path.rename(previous)
            temporary.rename(path)
            remove(previous)
        else:
            temporary.replace(path)
    finally:
        remove(temporary)


def sweep(folder: Path) -> None:
    """Delete the temporary files that a killed process left below a folder, ours and Zarr's."""
    for top, folders, files in os.walk(folder):
        for name in filter(_TEMPORARY.fullmatch, (*folders, *files)):
            remove(Path(top, name))
        if "zarr.json" in files and "c" in folders:  # a section's shards are erased before they are written again
            folders.remove("c")


def sweep_beside(path: Path) -> None:
    """The same, of one file or folder only."""
    for pattern in (f".????????.{path.name}", f".old.????????.{path.name}"):
        for temporary in path.parent.glob(pattern):
            remove(temporary)


def write_text(path: Path, text: str) -> None:
    with atomic(path) as temporary:
        temporary.write_text(text, encoding="utf-8", errors="backslashreplace", newline="\n")


def copy_file(source: Path, path: Path) -> None:
    with atomic(path) as temporary:
        shutil.copyfile(source, temporary)


def file_digest(path: Path) -> str:
    """The SHA-256 of a file's content, in hexadecimal."""
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def require_file(path: Path) -> None:
    if not path.is_file():
        raise MissingInputError(f"{path} {'is a folder, not a file' if path.is_dir() else 'does not exist'}.")


def _tell_guess(path: Path, encoding: str, text: str) -> None:
    """Nothing tells a few Japanese characters from Western ones for certain, so the user sees what was read."""
    word = re.search(r"[^\x00-\x7f][^\t\r\n,;\"]{0,20}", text)
    if word and word[0] not in _guesses_told:
        _guesses_told.add(word[0])
        message = "Warning: %s is not Unicode, and was read as %s, with %r in it. If that is wrong, save it as UTF-8."
        logging.getLogger(__name__).warning(message, path, encoding, word[0])


def _decode(raw: bytes, path: Path) -> str:
    import chardet

    encoding = chardet.detect(raw, max_bytes=len(raw), include_encodings=ENCODINGS)["encoding"] or "utf-8"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        raise DataError(f"{path} is not a text file in an encoding that is known. Save it as UTF-8.") from None
    if not encoding.lower().startswith("utf"):
        _tell_guess(path, encoding, text)
    return text


def read_text(path: Path, *, max_bytes: int) -> str:
    """Text as editors and spreadsheets save it, in any of `ENCODINGS` and with any line ends."""
    require_file(path)
    if path.stat().st_size > max_bytes:
        raise DataError(f"{path} is larger than {max_bytes >> 20} MB, the limit for this kind of file.")
    raw = path.read_bytes()
    # ASCII needs no decoder. Asking chardet takes seven times as long as reading a sidecar, and a tile may have one.
    text = raw.decode("ascii") if raw.isascii() else _decode(raw, path)
    if "\0" in text:
        raise DataError(f"{path} is not a text file. Save it as plain text (UTF-8).")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _without_rivals(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Of a key that is given twice, such as an orientation, the last value would silently win."""
    content = dict(pairs)
    for key, value in pairs if len(content) < len(pairs) else ():
        if value is not content[key] and value != content[key]:
            raise ValueError(f"{key} is given as {value!r} and as {content[key]!r}")
    return content


def read_json_value(path: Path) -> Any:
    try:
        return json.loads(read_text(path, max_bytes=MAX_JSON_BYTES), object_pairs_hook=_without_rivals)
    except json.JSONDecodeError as error:
        raise DataError(f"{path} is not valid JSON: {error.msg} in line {error.lineno}. Correct it there.") from None
    except (ValueError, RecursionError) as error:
        raise DataError(f"{path} cannot be read: {error}. Correct it.") from None


def read_json(path: Path) -> dict[str, Any]:
    content = read_json_value(path)
    if not isinstance(content, dict):
        raise DataError(f"{path} must hold keys and values between braces.")
    version = content.get("FormatVersion")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise DataError(f"{path} has format version {version}, from a newer bmcr-app. Upgrade to open it.")
    return content


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else os.fspath(value)


def to_json(content: Any) -> str:
    """JSON text, in which arrays become lists and paths strings."""
    return json.dumps(content, indent=2, ensure_ascii=False, default=_plain) + "\n"


def write_json(path: Path, content: Mapping[str, Any] | list[Any]) -> None:
    write_text(path, to_json(content))


def split_extension(name: str) -> tuple[str, str]:
    """Stem and lower-case extension, where `.nii.gz` and `.ome.tif` count as one."""
    match = re.search(r"(\.ome)?\.[a-z0-9]+(\.gz)?$", name, flags=re.IGNORECASE)
    return (name[: match.start()], match[0].lower()) if match else (name, "")


def sidecar_of(path: Path) -> Path:
    return path.with_name(split_extension(path.name)[0] + ".json")


def write_sidecar(path: Path, content: Mapping[str, Any]) -> None:
    """Describe `path` in the JSON file beside it."""
    write_json(sidecar_of(path), {**content, "FormatVersion": FORMAT_VERSION})


def is_stray(name: str) -> bool:
    """Whether a file is hidden, or litter of an operating system or spreadsheet."""
    return name.startswith((".", "~$")) or name.lower() in _STRAY


def natural_key(name: str) -> list[str | int]:
    """Sorts `slice2` before `slice10`."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"([0-9]+)", name.casefold()))]


def list_folder(folder: Path) -> list[Path]:
    """A folder's entries in natural order, without stray ones."""
    if not folder.is_dir():
        raise MissingInputError(f"{folder} {'is not a folder' if folder.exists() else 'does not exist'}.")
    return sorted((p for p in folder.iterdir() if not is_stray(p.name)), key=lambda p: natural_key(p.name))
