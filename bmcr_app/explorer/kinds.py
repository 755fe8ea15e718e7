"""The layers that a brain can have, and the outputs that show each. Files are named as `Output.what` names them."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class LayerKind:
    """Sections come from `cells`, else `store`, else the first of `images`; the 3D view from the last two.

    `role` is a channel of the store: `labels` for its tracer mask, and None for all of them. `base` layers are anatomy,
    on which the others are drawn. `window` fixes the value of full brightness, so that brains can be compared.
    A `signless` image holds directions, whose components are shown by their size.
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
    base: bool = False
    coloured: bool = False
    signless: bool = False
    window: float | None = None


def _channel(role: str, *, flat: tuple[str, ...] = (), base: bool = False) -> LayerKind:
    lacking = f"No two-photon {role} channel."
    return LayerKind(
        role, f"{role.title()} channel", lacking, _TWO_PHOTON, role, (f"{role}_2PE.nii.gz",), None, flat, base
    )


def _stain(stain: str) -> LayerKind:
    files = {"store": f"{stain}Sections_BF.ome.zarr", "images": (f"{stain}_BF.nii.gz",)}
    return LayerKind(stain, stain.title(), f"No {stain.replace('nissl', 'Nissl')} sections.", base=True, **files)  # type: ignore[arg-type]


def _cells(key: str, name: str, lacking: str, *descriptions: str) -> LayerKind:
    images = tuple(f"{one}_density.nii.gz" for one in descriptions)
    flat = tuple(f"{one}Density_flatmap.nii.gz" for one in descriptions)
    return LayerKind(key, name, lacking, images=images, cells="retrograde_cells.tsv", flat=flat)


_TWO_PHOTON = "stitched_2PE.ome.zarr"
_NO_TRACER = "No anterograde tracer was segmented."
_DENSITY, _FLAT_DENSITY = ("tracer_density.nii.gz",), ("tracerDensity_flatmap.nii.gz",)
_DENSE = 0.25
_DENSE_MM_PER_MM2 = 100

KINDS = (
    _channel("background", base=True),
    _channel("tracer", flat=("tracerIntensity_flatmap.nii.gz",)),
    _channel("injection"),
    LayerKind("mask", "Tracer mask", _NO_TRACER, _TWO_PHOTON, "labels", _DENSITY, flat=_FLAT_DENSITY, window=_DENSE),
    LayerKind("density", "Tracer density", _NO_TRACER, images=_DENSITY, flat=_FLAT_DENSITY, window=_DENSE),
    LayerKind(
        "length",
        "Axon length",
        images=("axonLength_density.nii.gz",),
        flat=("axonLength_flatmap.nii.gz",),
        window=_DENSE_MM_PER_MM2,
    ),
    LayerKind(
        "direction", "Axon direction", images=("axon_orientation.nii.gz",), coloured=True, signless=True, window=1
    ),
    LayerKind(
        "unresolved",
        "Axons unresolved",
        images=("axonUnresolved_mask.nii.gz",),
        flat=("axonUnresolved_flatmap.nii.gz",),
        window=1,
    ),
    LayerKind(
        "site", "Injection site", images=("injection_mask.nii.gz",), flat=("injection_flatmap.nii.gz",), window=1
    ),
    LayerKind("infected", "Infected cells", cells="injection_cells.tsv", flat=("injectionCells_flatmap.nii.gz",)),
    _cells("retrograde", "Retrograde cells", "No cells were plotted or detected.", "retrograde", "total"),
    _cells("supragranular", "Supragranular cells", "", "supragranular"),
    _cells("infragranular", "Infragranular cells", "", "infragranular"),
    LayerKind("fluorescence", "Retrograde sections", store="retrogradeSections_FLUO.ome.zarr", role="retrograde"),
    _stain("nissl"),
    _stain("backlit"),
    LayerKind(
        "streamlines",
        "Streamline density",
        "No streamlines of an injection were mapped.",
        images=("streamlineDirection_density.nii.gz",),
        flat=("streamlineDensity_flatmap.nii.gz",),
        coloured=True,
    ),
    *(LayerKind(name, f"MRI, {name}", images=(f"preproc_{name}.nii.gz",), base=True) for name in ("T2w", "T1w", "MTR")),
    LayerKind("fa", "Fractional anisotropy", images=("fa_dwimap.nii.gz",), base=True, window=1),
    LayerKind("fibres", "Fibre directions", images=("colour_dwimap.nii.gz",), base=True, coloured=True),
)

BY_TRACER = ("retrograde", "supragranular", "infragranular")
"""The kinds of which a brain has one for each retrograde tracer."""
