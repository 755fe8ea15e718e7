"""An `ExplorerSite` as plain files, for any web server."""

from __future__ import annotations

import re
import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path

from bmcr_app.core.errors import OutputError, UsageError
from bmcr_app.core.wording import listed
from bmcr_app.explorer.reports import GROUP_PAGE, linked_files
from bmcr_app.explorer.site import CATALOGUE, ExplorerSite
from bmcr_app.explorer.stacks import pack_json
from bmcr_app.io.files import atomic, is_stray, natural_key, read_json
from bmcr_app.spaces.templates import Template

_OWN = ("data", "js", "vendor")
_NO_JEKYLL = ".nojekyll"
"""Without this file, GitHub Pages may leave folders out."""
_OF_THE_HOST = (_NO_JEKYLL, "CNAME", ".htaccess", "robots.txt", ".gitignore", ".gitattributes")
"""Settings for a web host, which a user puts beside an export. They outlast the next one."""
_FOLDERS = re.compile(r"(?:(?<=[\s>(])|(?<=&#3[49];))/(?:[^/\s<]+(?: [^/\s<.]+){0,2}/)+")
"""Those of an absolute path in a page's text."""


def _is_litter(name: str) -> bool:
    return (is_stray(name) and not name.startswith(".")) or name == ".DS_Store"


def _foreign_files(folder: Path, site: ExplorerSite) -> Iterator[str]:
    """Those that no earlier export has written, and that a new one would therefore destroy."""
    own, is_export = set(_OF_THE_HOST), (folder / CATALOGUE).is_file()
    if is_export:
        pages = [name for name in read_json(folder / CATALOGUE).get("reports", ()) if (folder / name).is_file()]
        own.update(_OWN, site.assets, pages)
        own.update(name for page in pages for name in linked_files((folder / page).read_text("utf-8", "replace")))

    def below(parent: Path) -> Iterator[str]:
        for path in sorted(parent.iterdir()):
            name = path.relative_to(folder).as_posix()
            if is_export and path.is_dir() and (name in own or path.match("micr/*.ome.zarr")):
                continue
            if is_export and path.is_dir() and not path.is_symlink() and not is_stray(path.name):
                yield from below(path)
            elif path.is_dir() or not (name in own or _is_litter(path.name)):
                yield name

    return below(folder) if folder.exists() else iter(())


def _check_folder(folder: Path, site: ExplorerSite) -> None:
    """An earlier export may be replaced, as long as nothing else would go with it."""
    if site.root.is_relative_to(folder) or (folder.exists() and not folder.is_dir()):
        raise UsageError(f"{folder} is a file, or holds the results themselves. Export to a new folder.")
    if name := next(_foreign_files(folder, site), None):
        raise UsageError(f"{folder} holds {name}, which is no part of an export. Export to a new folder.")


def _averaged_subjects(template: Template, others: Mapping[str, Template]) -> set[str]:
    """Stains and diffusion may be averaged over other brains than the anatomy, and name them in their own sidecars."""
    if (original := template.description.get("ACPC", {}).get("From")) in others:  # this one is its rotated copy
        return _averaged_subjects(others[original], {name: one for name, one in others.items() if name != original})
    if not template.description.get("BuiltFrom"):
        return set()
    texts = (path.read_text("utf-8", "replace") for path in template.folder.glob("*.json"))
    return {label for text in texts for label in re.findall(r'"sub-([A-Za-z0-9]+)', text)}


def _named(labels: Iterable[str]) -> str:
    return listed([f"sub-{label}" for label in sorted(labels, key=natural_key)])


def disclosures(site: ExplorerSite) -> list[str]:
    """Warnings for a site of chosen subjects: what it still tells of the others, and what it lacks for their sake."""
    if not site.reports.chosen:
        return []
    warnings, as_spaces = [], {space["id"] for space in site.catalogue["spaces"]}
    in_reports = {space for brain in site.brains for space in brain.spaces}
    used = as_spaces | in_reports | {one["id"] for one in site.catalogue["credits"]}
    templates = site.library.templates()
    for name, template in templates.items():
        members = _averaged_subjects(template, templates) if name in used else set()
        others = members - site.reports.chosen if template.folder.is_relative_to(site.root) else members
        if not others:
            continue
        held = "the results that were measured with it, and any pictures of it in the reports"
        remedy = "Check that these may be published."
        if name in as_spaces:
            held = "its images, MRI included, and an average of few brains shows much of each"
            remedy = "To leave the images out, name the other spaces with --spaces."
        warnings.append(
            f"The template {name} was made from other subjects than those you chose ({_named(others)}). "
            f"The export holds {held}. {remedy}"
        )
    if site.reports.left_out and (site.root / GROUP_PAGE).is_file():
        warnings.append(
            f"{GROUP_PAGE} and its tables are left out, because they hold the results of subjects that you did not "
            f"choose ({_named(site.reports.left_out)})."
        )
    return warnings


def _without_folders(page: str) -> str:
    """A warning or an error may name a file by its whole path, which tells of the user's machine."""
    return re.sub(r"(?s)<main>.*</main>", lambda body: _FOLDERS.sub("", body[0]), page)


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
        place(_NO_JEKYLL).touch()
        for name in (name for name in _OF_THE_HOST if (folder / name).is_file()):
            shutil.copyfile(folder / name, place(name))
        for name in site.catalogue["reports"]:
            place(name).write_text(_without_folders(site.reports.page(name) or ""), "utf-8")
            for address in site.reports.files_of(name):
                shutil.copyfile(site.root / address, place(address))
        resources = site.shelf.resources
        for number, (key, resource) in enumerate(resources.items()):
            if number % max(10, len(resources) // 20) == 0:
                report(f"Writing maps and atlases: {number} of {len(resources)}")
            for name in resource.names():
                place(f"data/{key}/{name}").write_bytes(resource.read(name))
        report(f"Copying {needed / 1e6:,.0f} MB of sections")
        for path in shards:
            shutil.copyfile(path, place(path.relative_to(site.root)))
