"""The part of a page that shows what a warning is about.

Steps give their warnings as plain sentences, so the part is found by the words that they use.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence

from bmcr_app.report.page import Notice, Part

_FILLERS = {"and", "by", "in", "of", "on", "the", "to"}
_REGISTRATIONS = r"Registration|Reconstruction|Link to|(Diffusion )?MRI in|BOLD (in|on)|Microscopy on"
_TOPICS = (
    # What a warning speaks of, and how the title of the part begins. The first pair that fits is taken.
    (r"from an earlier run", r"Left from earlier runs"),
    (r"\breview\b", r"Review"),
    (r"\bstrokes?\b|\bcells to delete\b|\badded cell", r"Corrections"),
    (r"\bnissl\b", r"Nissl sections"),
    (r"\bbacklit\b", r"Backlit sections"),
    (r"\bretrograde sections?\b", r"Retrograde sections"),
    (r"^(\w+: )?sections? \d", r"Section quality"),
    (r"\bcontrast\b", r"Contrast of"),
    (r"\bconnectomes?\b", r"Connectome"),
    (r"\bbleed", r"Bleed"),
    (r"\brecovery\b|\b(planted|synthetic) axons\b|\bfaint axons\b", r"Recovery"),
    (r"\bregist|\bjacobian\b|\blandmark|\b(moving|fixed) image\b|\bimage had to be\b", _REGISTRATIONS),
    (r"\btemplate\b", r"Template"),
    (r"\bstreamlines?\b", r"Tractography|Diffusion MRI"),
    (r"\bcells?\b.*\bNOT counted|\bplots?\b", r"Retrograde cells"),
    (r"\btiles?\b|\bflat.field|\bstage\b|\bstitch", r"Stitching"),
    (r"\binjection\b|\bsites?\b", r"Injection site|Retrograde cells in|Labelled cells"),
    (r"\bsections?\b", r"Section quality"),
    (r"\bflat ?maps?\b", r"Flatmaps"),
    (r"\bcells?\b", r"Retrograde cells|Labelled cells|Cells in"),
    (r"\bintensit|\bsegment", r"Quality|Tracer"),
    (r"\btracer\b", r"Tracer"),
)


def _shows(warning: str, parts: Sequence[Part]) -> Part | None:
    """Of parts that each tracer has, that of the tracer which the warning names; and likewise of templates."""
    named = [part for part in parts if part.tracer and re.search(rf"\b{re.escape(part.tracer)}\b", warning)]
    candidates = [*named, *(part for part in parts if not (named and part.tracer))]
    said = set(re.findall(r"\w+", warning))
    for title in (title for words, title in _TOPICS if re.search(words, warning, re.IGNORECASE)):
        if fitting := [part for part in candidates if re.match(title, part.title)]:
            return max(fitting, key=lambda part: len(said.intersection(part.title.split()[1:]) - _FILLERS))
    return named[0] if named else None


def acquisition_notice(warning: str, parts: Sequence[Part]) -> Notice:
    """A warning of the acquisition that has these parts. If none of them shows its cause, it leads to the first."""
    return Notice(warning, _shows(warning, parts) or next(iter(parts), None))


def study_notice(warning: str, parts: Sequence[Part], subjects: Collection[str] = ()) -> Notice:
    """A warning that may be about any of the parts, or none. It also leads to those `subjects` that it names."""
    named = dict.fromkeys(re.findall(r"\bsub-([A-Za-z0-9]+)", warning))
    return Notice(warning, _shows(warning, parts), [label for label in named if label in subjects])
