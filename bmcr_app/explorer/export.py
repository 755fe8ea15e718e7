"""A `ExplorerSite` as plain files, for any web server."""

from __future__ import annotations

import shutil
from collections.abc import Callable
from pathlib import Path

from bmcr_app.core.errors import OutputError, UsageError
from bmcr_app.explorer.site import CATALOGUE, ExplorerSite
from bmcr_app.explorer.stacks import pack_json
from bmcr_app.io.files import atomic, is_stray

_OWN = ("data", "js", "vendor")


def _check_folder(folder: Path, site: ExplorerSite) -> None:
    """An earlier export may be replaced, as long as nothing else would go with it."""
    if site.root.is_relative_to(folder) or (folder.exists() and not folder.is_dir()):
        raise UsageError(f"{folder} is a file, or holds the results themselves. Export to a new folder.")
    entries = sorted(folder.iterdir()) if folder.exists() else []
    earlier = (folder / CATALOGUE).is_file()
    for entry in entries:
        stores = entry.is_dir() and any(entry.glob("**/micr/*.ome.zarr"))
        litter = (is_stray(entry.name) and not entry.name.startswith(".")) or entry.name == ".DS_Store"
        if not (litter or (earlier and (stores or entry.name in _OWN or entry.name in site.assets))):
            raise UsageError(f"{folder} holds {entry.name}, which is no part of an export. Export to a new folder.")


def _store_files(site: ExplorerSite) -> list[Path]:
    return [path for store in site.stores for path in store.files() if site.holds(path)]


def export(site: ExplorerSite, folder: Path, report: Callable[[str], None]) -> None:
    """The folder appears only when it is whole."""
    folder = folder.resolve()
    _check_folder(folder, site)
    shards = _store_files(site)
    needed = sum(path.stat().st_size for path in shards)
    free = shutil.disk_usage(next(parent for parent in folder.parents if parent.exists())).free
    if needed > free:
        raise OutputError(
            f"The sections take {needed / 1e9:,.1f} GB, but {folder.parent} has {free / 1e9:,.1f} GB free. "
            "Export fewer with --participant-label or --spaces, or export to another disk."
        )
    with atomic(folder) as staging:

        def place(address: str | Path) -> Path:
            (staging / address).parent.mkdir(parents=True, exist_ok=True)
            return staging / address

        for address, asset in site.assets.items():
            shutil.copyfile(asset, place(address))
        place(CATALOGUE).write_bytes(pack_json(site.catalogue))
        resources = site.shelf.resources
        for number, (key, resource) in enumerate(resources.items()):
            if number % max(10, len(resources) // 20) == 0:
                report(f"Writing maps and atlases: {number} of {len(resources)}")
            for name in resource.names():
                place(f"data/{key}/{name}").write_bytes(resource.read(name))
        report(f"Copying {needed / 1e6:,.0f} MB of sections")
        for path in shards:
            shutil.copyfile(path, place(path.relative_to(site.root)))
