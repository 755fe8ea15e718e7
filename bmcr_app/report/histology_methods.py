"""The methods text for mounted sections and their retrograde cells."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class ReconstructionMethod:
    """`template` is the one that guided it, if one did, and `sectors` are the landmarks of that registration."""

    rounds: int
    template: str | None = None
    with_ants: bool = False
    sectors: Sequence[int] = ()

    def sentences(self, stain: str) -> str:
        rigid = f"The {stain} sections were masked and registered rigidly to their neighbours."
        if self.template is None:
            return (
                f"{rigid} The low-frequency drift of that alignment was removed, and the stack was smoothed by "
                f"deformable registration of neighbouring sections ({self.rounds} iterations)."
            )
        engine = " with ANTs" if self.with_ants else ""
        guided = f", guided by {len(self.sectors)} landmark sectors" if self.sectors else ""
        return (
            f"{rigid} Following Majka et al. (2016), 3D affine registration of {self.template} to the stack alternated "
            "with 2D rigid registration of each section to the matching plane of the template. Sections were then "
            f"registered deformably to their neighbours and those planes ({self.rounds} iterations), and the "
            f"reconstructed volume was registered deformably to the template{engine}{guided}."
        )


def histology_methods(stains: Sequence[str], reconstruction: ReconstructionMethod | None, weights: str | None) -> str:
    """Without a `reconstruction` of the first stain, all lie in a two-photon volume. `weights` found the cells."""
    sentences = [reconstruction.sentences(stains[0])] if reconstruction else []
    target = f"the {stains[0]} reconstruction" if reconstruction else "the two-photon volume"
    for stain in stains[1:] if reconstruction else stains:
        follows_backlit = stain == "nissl" and "backlit" in stains
        partner = " and to the backlit image of the same section" if follows_backlit else ""
        sentences.append(
            f"Each {stain} section was registered, rigidly and then deformably, to its plane of {target}{partner}."
        )
    sentences.append("The similarity metric was the squared local normalised cross-correlation.")
    if weights:
        sentences.append(f"Retrograde cells were detected with a U-Net ({weights}).")
    return " ".join(sentences).replace("nissl", "Nissl")


def retrograde_methods(*, aligned_plots: bool, reach_um: float | None) -> str:
    """`reach_um` is None if no output space has an atlas."""
    sentences = ["Retrogradely labelled cells were placed in 3D with the transforms of their sections."]
    if aligned_plots:
        sentences.append("Plots were aligned to their sections by affine registration of outlines or fiducials.")
    if reach_um is not None:
        sentences.append(
            f"Cells up to {reach_um:g} µm outside the cortex were assigned to the nearest area. The fraction of "
            "extrinsic labelled neurons (FLNe) of an area was its fraction of all labelled cortical cells in the "
            "injected hemisphere, excluding the injected area."
        )
    return " ".join(sentences)
