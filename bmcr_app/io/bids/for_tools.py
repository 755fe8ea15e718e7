"""The table of outputs as other programs need it: the validator's `.bidsignore`, and a configuration for pybids."""

from __future__ import annotations

from typing import Any

from bmcr_app.core.channels import KINDS
from bmcr_app.io.bids.names import ENTITY_ORDER
from bmcr_app.io.bids.outputs import Output

_BIDS_SUFFIXES = ("2PE", "BF", "FLUO", "mask", "probseg", "dseg", "T1w", "T2w", "dwi", "bold")
"""Those that the validator knows in a derivative, though not in every folder and format."""

_OUTSIDE_BIDS = ("*.html", "logs", "templateflow", "group", "xfm")
_UNKNOWN_FORMS = (
    *("**/micr/*.nii.gz", "**/micr/*_mask.json", "**/micr/*_probseg.json", "**/micr/*_dseg.*"),
    *(f"*_desc-{role}_2PE.json" for role in KINDS),
    *(f"*_desc-{stain}_BF.json" for stain in ("nissl", "backlit", "unaligned")),
    *(f"*_desc-{stain}_FLUO.json" for stain in ("retrograde", "unaligned")),
    *("*_atlas-*_dseg.*", "*_desc-preproc_dwi.bval", "*_desc-preproc_dwi.bvec"),
)

_PYBIDS_LACKS = ("param", "seed", "contrast", "stat")
_PYBIDS_NAMES = {
    "sub": "subject",
    "ses": "session",
    "acq": "acquisition",
    "ce": "ceagent",
    "stain": "staining",
    "rec": "reconstruction",
    "dir": "direction",
    "seg": "segmentation",
}


def bidsignore() -> str:
    """The outputs for which BIDS has no name yet."""
    suffixes = dict.fromkeys(output.suffix for output in Output if output.suffix not in _BIDS_SUFFIXES)
    return "\n".join([*_OUTSIDE_BIDS, *(f"*_{suffix}.*" for suffix in suffixes), *_UNKNOWN_FORMS]) + "\n"


def _path_pattern(datatype: str, suffix: str, extension: str) -> str:
    further = [key for key in ENTITY_ORDER if key not in ("tpl", "sub")]
    entities = "".join(f"[_{key}-{{{_PYBIDS_NAMES.get(key, key)}}}]" for key in further)
    folder = f"sub-{{subject}}[/ses-{{session}}]/{{datatype<{datatype}>}}"
    return f"{folder}/sub-{{subject}}{entities}_{{suffix<{suffix}>}}{{extension<{extension}|.json>|{extension}}}"


def pybids_config() -> dict[str, Any]:
    """Given after `bids` and `derivatives`, it lets a `BIDSLayout` query by all our entities, and build our names."""
    kinds = dict.fromkeys((one.datatype, one.suffix, one.ending.removeprefix(one.suffix)) for one in Output)
    return {
        "name": "bmcr-app",
        "entities": [{"name": key, "pattern": f"_{key}-([a-zA-Z0-9]+)"} for key in _PYBIDS_LACKS],
        "default_path_patterns": [_path_pattern(*kind) for kind in kinds],
    }
