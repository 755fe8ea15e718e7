"""The layers that a brain can have, and the outputs that show each. Files are named by `key_of`."""

from __future__ import annotations

from dataclasses import dataclass, replace

from bmcr_app.explorer.outputs import key_of
from bmcr_app.io.bids.outputs import Output

GREY_VALUES = "grey values"


@dataclass(frozen=True)
class LayerKind:
    """Sections come from `cells`, else `store`, else the first of `images`; the 3D view from the last two.

    `role` is a channel of the store: `labels` for its tracer mask, and None for all of them. `base` layers are anatomy,
    on which the others are drawn. `window` fixes the value of full brightness, so that brains can be compared.
    A `signless` image holds directions, whose components are shown by their size.
    `flat_seen` are the stacks that say where on the flat map it was looked for.
    `unit` names the values of its image, and `flat_unit` those on the flat map if they differ. A `mask` has no values.
    A kind that a brain lacks is listed only if it has a reason, `lacking`.
    """

    key: str
    name: str
    lacking: str = ""
    store: str | None = None
    role: str | None = None
    images: tuple[str, ...] = ()
    cells: str | None = None
    flat: tuple[str, ...] = ()
    flat_seen: tuple[str, ...] = (key_of(Output.FLATMAP, "coverage"),)
    base: bool = False
    coloured: bool = False
    signless: bool = False
    window: float | None = None
    unit: str = GREY_VALUES
    flat_unit: str = ""
    mask: bool = False


def _images(*outputs: Output) -> tuple[str, ...]:
    return tuple(key_of(output) for output in outputs)


def _flat(*descriptions: str) -> tuple[str, ...]:
    return tuple(key_of(Output.FLATMAP, desc) for desc in descriptions)


def _channel(output: Output) -> LayerKind:
    role = str(output.desc)
    lacking = f"No two-photon {role} channel."
    return LayerKind(role, f"{role.title()} channel", lacking, _TWO_PHOTON, role, images=_images(output))


def _stain(stain: str, in_text: str) -> LayerKind:
    store = key_of(Output.BRIGHTFIELD_SECTIONS, f"{stain}Sections")
    images = (key_of(Output.BRIGHTFIELD_VOLUME, stain),)
    return LayerKind(stain, stain.title(), f"No {in_text} sections.", store, images=images, base=True)


def _cells(key: str, name: str, lacking: str, *descriptions: str) -> LayerKind:
    images = tuple(key_of(Output.CELL_DENSITY, desc) for desc in descriptions)
    flat = _flat(*(f"{desc}Density" for desc in descriptions))
    return LayerKind(
        key,
        name,
        lacking,
        images=images,
        cells=key_of(Output.RETROGRADE_CELLS),
        flat=flat,
        flat_seen=_flat("examined"),
        unit=_CELL_DENSITY,
    )


_TWO_PHOTON = key_of(Output.STITCHED_SECTIONS)
_NO_TRACER = "No anterograde tracer was segmented."
_CELL_DENSITY = "cells/mm³"
_DENSE = 0.25
_DENSE_MM_PER_MM2 = 100
_TRACER_DENSITY = LayerKind(
    "density",
    "Tracer density",
    _NO_TRACER,
    images=_images(Output.TRACER_DENSITY),
    flat=_flat("tracerDensity"),
    window=_DENSE,
    unit="labelled fraction",
)

KINDS = (
    replace(_channel(Output.BACKGROUND_CHANNEL), base=True),
    replace(_channel(Output.TRACER_CHANNEL), flat=_flat("tracerIntensity"), flat_unit="normalised intensity"),
    _channel(Output.INJECTION_CHANNEL),
    replace(_TRACER_DENSITY, key="mask", name="Tracer mask", store=_TWO_PHOTON, role="labels"),
    _TRACER_DENSITY,
    LayerKind(
        "length",
        "Axon length",
        images=_images(Output.AXON_LENGTH),
        flat=_flat("axonLength"),
        window=_DENSE_MM_PER_MM2,
        unit="mm/mm²",
    ),
    LayerKind(
        "direction",
        "Axon direction",
        images=_images(Output.AXON_ORIENTATION),
        coloured=True,
        signless=True,
        window=1,
        unit="coherence",
    ),
    LayerKind(
        "unresolved",
        "Unresolved axons",
        images=_images(Output.AXON_UNRESOLVED),
        flat=_flat("axonUnresolved"),
        window=1,
        mask=True,
    ),
    LayerKind(
        "site", "Injection site", images=_images(Output.INJECTION_MASK), flat=_flat("injection"), window=1, mask=True
    ),
    LayerKind(
        "infected",
        "Infected cells",
        images=_images(Output.INJECTION_CELL_DENSITY),
        cells=key_of(Output.INJECTION_CELLS),
        flat=_flat("injectionCells"),
        unit=_CELL_DENSITY,
    ),
    LayerKind("cells", "Cell channel", store=_TWO_PHOTON, role="cells", images=_images(Output.CELLS_CHANNEL)),
    LayerKind(
        "labelled",
        "Labelled cells",
        images=_images(Output.LABELLED_DENSITY),
        cells=key_of(Output.LABELLED_CELLS),
        flat=_flat("labelledDensity"),
        flat_seen=_flat("labelledCoverage"),
        unit=_CELL_DENSITY,
    ),
    _cells("retrograde", "Retrograde cells", "No cells were plotted or detected.", "retrograde", "total"),
    _cells("supragranular", "Supragranular cells", "", "supragranular"),
    _cells("infragranular", "Infragranular cells", "", "infragranular"),
    LayerKind(
        "fluorescence",
        "Retrograde sections",
        store=key_of(Output.FLUORESCENCE_SECTIONS, "retrogradeSections"),
        role="retrograde",
    ),
    _stain("nissl", "Nissl"),
    _stain("backlit", "backlit"),
    LayerKind(
        "streamlines",
        "Streamline density",
        "No streamlines of an injection were mapped.",
        images=_images(Output.STREAMLINE_DIRECTIONS),
        flat=_flat("streamlineDensity"),
        flat_seen=(),
        coloured=True,
        unit="per mm²",
    ),
    *(
        LayerKind(scan.suffix, f"MRI, {scan.suffix}", images=_images(scan), base=True)
        for scan in (Output.T2W, Output.T1W, Output.MTR)
    ),
    LayerKind("fa", "Fractional anisotropy", images=(key_of(Output.DWI_MAP, "fa"),), base=True, window=1, unit="FA"),
    LayerKind(
        "fibres", "Fibre directions", images=(key_of(Output.DWI_MAP, "colour"),), base=True, coloured=True, unit="FA"
    ),
)

BY_TRACER = ("retrograde", "supragranular", "infragranular")
"""The kinds of which a brain has one for each retrograde tracer."""

BY_ANTEROGRADE_TRACER = (
    *("tracer", "injection", "mask", "density", "length", "direction", "unresolved", "site", "infected"),
    "streamlines",
)
"""Those of which it has one for each anterograde tracer."""
BY_CHANNEL_OF_CELLS = ("cells", "labelled", "site", "infected")
"""And for each channel of cells."""
