"""`bmcr parcellate`: the methods of Liu et al. 2018 for making and refining a cortical atlas."""

from __future__ import annotations

import argparse
import importlib
import math
from dataclasses import fields
from pathlib import Path

from bmcr_app.api.parcellate import options
from bmcr_app.cli.common import TERMINAL, Commands, add_templates_dir, positive_int, seed
from bmcr_app.parcellation.settings import MAX_CLUSTERS, MAX_SAMPLES, ProfileSettings, SplitSettings, TidySettings

_ATLAS = "a label image, FILE,TABLE, a folder that bmcr parcellate wrote, or with --space the name of an atlas"
_METHODS: dict[str, tuple[str, type[options.SpaceOptions]]] = {
    "tidy": ("connections", options.TidyOptions),
    "refine": ("connections", options.ProfileOptions),
    "split": ("connections", options.SplitOptions),
    "combine": ("labels", options.CombineOptions),
    "merge": ("labels", options.MergeOptions),
    "mirror": ("labels", options.MirrorOptions),
    "compare": ("labels", options.SpaceOptions),
}
"""Each method's module in `api.parcellate`, and its options, whose fields are named like its flags."""


class _Between:
    """The type of an option whose value has limits."""

    def __init__(self, low: float, high: float, *, whole: bool = False) -> None:
        self.low, self.high, self.whole = low, high, whole

    def __call__(self, text: str) -> float:
        try:
            value = int(text) if self.whole else float(text)
        except ValueError:
            value = math.nan
        if not self.low <= value <= self.high:
            kind = "whole number" if self.whole else "number"
            raise argparse.ArgumentTypeError(f"{text!r} is not a {kind} from {self.low:g} to {self.high:g}")
        return value


def _count(text: str) -> tuple[str, int]:
    region, _, count = text.rpartition("=")
    return region, int(_Between(1, MAX_CLUSTERS, whole=True)(count))


def _method(
    methods: Commands, name: str, text: str, *, second: str = "", many: bool = False
) -> argparse.ArgumentParser:
    written = "" if name == "compare" else "dseg.nii.gz, dseg.tsv, "
    description = f"{text[0].upper()}{text[1:]}. Writes {written}{name}.tsv, {name}.json and {name}.png into DIR."
    parser = methods.add_parser(name, help=text, description=description)
    parser.add_argument("atlases", nargs="+" if many else 1, metavar="ATLAS", help=_ATLAS)
    if second:
        parser.add_argument("second", metavar="SECOND", help=second)
    parser.add_argument("folder", type=Path, metavar="DIR", help="the folder to write to")
    parser.add_argument("--space", metavar="T", help="a template, for its atlases, masks, midline and peaks")
    add_templates_dir(parser)
    parser.set_defaults(run=_run, method=name)
    return parser


def _add_midline(parser: argparse.ArgumentParser, default: str) -> None:
    parser.add_argument(
        "--midline",
        type=_Between(-1000, 1000),
        metavar="X",
        help=f"the x of the midsagittal plane in mm (default: {default})",
    )


def _add_seed(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--random-seed", "--seed", type=seed, default=0, metavar="N", help="the same seed gives the same result"
    )


def _add_cortex(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--white", metavar="FILE", help="white-matter mask; FILE:3 takes that id of a label image")
    parser.add_argument(
        "--cortex", metavar="FILE", help="cortex mask (default: the template's, or all that is labelled)"
    )
    _add_midline(parser, "the template's, or measured")
    _add_seed(parser)


def _add_connections(parser: argparse.ArgumentParser) -> None:
    _add_cortex(parser)
    source = parser.add_mutually_exclusive_group()
    source.add_argument("--tractogram", type=Path, metavar="FILE", help="whole-brain streamlines, as .tck")
    source.add_argument("--peaks", type=Path, metavar="FILE", help="fibre peaks to track (default: the template's)")
    parser.add_argument(
        "--samples",
        type=_Between(2, MAX_SAMPLES, whole=True),
        default=ProfileSettings.samples,
        metavar="N",
        help="streamlines tracked from each boundary voxel (default: %(default)s)",
    )
    parser.add_argument(
        "--target-size",
        type=_Between(300, 10_000),
        default=1000 * ProfileSettings.target_mm,
        metavar="UM",
        help="edge of the cubes in which profiles count streamlines (default: %(default)g)",
    )


def _add_tidy(methods: Commands) -> None:
    parser = _method(methods, "tidy", "relabel along cortical columns, then smooth with a mode filter")
    _add_cortex(parser)
    option = parser.add_argument
    option("--peaks", type=Path, metavar="FILE", help="find columns by local tractography (default: the template's)")
    option("--laplace", action="store_true", help="follow Laplace's equation even if the template has fibre peaks")
    option(
        "--label-from",
        choices=("column", "boundary"),
        default=TidySettings.label_from,
        help="take a column's commonest label, or that of its voxel on the white matter (default: %(default)s)",
    )
    option(
        "--kernel",
        type=_Between(0, 2000),
        default=1000 * TidySettings.kernel_mm,
        metavar="UM",
        help="radius of the mode filter; 0 for none (default: %(default)g)",
    )


def _add_split(methods: Commands) -> None:
    parser = _method(methods, "split", "divide regions by their connectivity profiles")
    _add_connections(parser)
    option = parser.add_argument
    option(
        "--region",
        nargs="+",
        action="extend",
        default=[],
        metavar="R",
        help="the regions to divide, by name or id (default: all)",
    )
    option("--hemi", type=str.upper, choices=("L", "R"), help="only this hemisphere")
    option(
        "--k",
        type=_count,
        nargs="+",
        action="extend",
        default=[],
        metavar="[R=]N",
        help="the number of clusters (default: chosen by a vote of validity indices)",
    )
    option(
        "--max-k",
        type=_Between(2, MAX_CLUSTERS, whole=True),
        default=SplitSettings.max_clusters,
        metavar="N",
        help="the most clusters to try (default: %(default)s)",
    )
    option(
        "--min-volume",
        type=_Between(0, 1e6),
        default=SplitSettings.min_volume_mm3,
        metavar="MM3",
        help="the minimum volume of a cluster in one hemisphere, in mm³ (default: %(default)g)",
    )
    option(
        "--min-contrast",
        type=_Between(0, 1),
        default=SplitSettings.min_contrast,
        metavar="X",
        help="the minimum contrast across a border; 0 splits gradients and noise too (default: %(default)g)",
    )


def add_parser(commands: Commands) -> None:
    parser = commands.add_parser("parcellate", help="make, refine and compare cortical atlases")
    methods = parser.add_subparsers(metavar="METHOD", required=True)
    _add_tidy(methods)
    text = "where a second atlas disagrees, reassign voxels by connectivity profile"
    _add_connections(_method(methods, "refine", text, second="an atlas of the same regions, in the same space"))
    _add_split(methods)

    combine = _method(methods, "combine", "match clusters across subjects, and make probability maps", many=True)
    combine.add_argument("--hemispheres", action="store_true", help="pool left and right into a symmetric atlas")
    combine.add_argument("--keep-ids", action="store_true", help="do not match: an id means the same in every ATLAS")
    _add_midline(combine, "the template's")
    _add_seed(combine)

    how = _method(methods, "merge", "join regions into larger ones").add_mutually_exclusive_group(required=True)
    how.add_argument(
        "--groups", type=Path, metavar="TABLE", help="a table with the columns region (a name or id) and group"
    )
    how.add_argument("--group", nargs="+", action="append", metavar=("NAME", "R"), help="a new name, then its regions")
    how.add_argument("--like", metavar="ATLAS", help="give each region to the one of this atlas that holds most of it")

    mirror = _method(methods, "mirror", "copy one hemisphere to the other")
    mirror.add_argument(
        "--from", dest="hemi", type=str.upper, choices=("L", "R"), required=True, help="the side to keep"
    )
    mirror.add_argument("--offset", type=positive_int, default=0, metavar="N", help="add this to the copy's ids")
    _add_midline(mirror, "the template's")

    _method(methods, "compare", "measure the overlap of two atlases", second="another atlas in the same space")


def _run(arguments: argparse.Namespace) -> None:
    module, kind = _METHODS[arguments.method]
    method = getattr(importlib.import_module(f"bmcr_app.api.parcellate.{module}"), arguments.method)
    chosen = kind(**{field.name: getattr(arguments, field.name) for field in fields(kind)})
    atlases = [arguments.atlases] if arguments.method == "combine" else arguments.atlases
    second = [arguments.second] if "second" in arguments else []
    method(*atlases, *second, arguments.folder, chosen, TERMINAL)
