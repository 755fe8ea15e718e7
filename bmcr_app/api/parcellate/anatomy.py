"""The masks and fibres that `tidy`, `refine` and `split` work on."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from bmcr_app.api.atlas_files import mask_file, read_mask
from bmcr_app.api.parcellate.inputs import GivenAtlas, ParcellationInputs, listed
from bmcr_app.api.parcellate.options import (
    ProfileOptions,
    TidyOptions,
)
from bmcr_app.core.errors import DataError, UsageError
from bmcr_app.core.geometry import Array
from bmcr_app.core.volume import Volume
from bmcr_app.io.images import nifti
from bmcr_app.io.streamlines import read_streamlines
from bmcr_app.parcellation.columns import Columns, laplace_columns
from bmcr_app.parcellation.profiles import Profiles, profiles_from_peaks, profiles_from_streamlines
from bmcr_app.parcellation.settings import ProfileSettings
from bmcr_app.parcellation.tracking import Peaks, better_axes
from bmcr_app.spaces.resample import resample_labels


class ParcellationAnatomy:
    """The masks and fibres of a call. They are read and checked at once, and worked on when asked."""

    def __init__(self, inputs: ParcellationInputs, given: GivenAtlas, options: TidyOptions | ProfileOptions) -> None:
        self.inputs = inputs
        self.feedback = inputs.feedback
        self.rng = np.random.default_rng(options.random_seed)
        labels = given.atlas.labels
        labelled = labels.data != 0
        white = self._mask(options.white, "WM")
        if white is None:
            raise UsageError("The columns of the cortex need the white matter. Give its mask with --white FILE.")
        cortex = self._mask(options.cortex, "cortex")
        self.white = white
        self.cortex = resample_labels(cortex, labels.grid) if cortex else labels.with_data(labelled)
        if (self.cortex.data & labelled).sum() <= 0.5 * min(self.cortex.data.sum(), labelled.sum()):
            raise DataError(f"{given.text} lies mostly outside the cortex mask. Both must be in one space.")
        self.peaks: Peaks | None = None
        if isinstance(options, TidyOptions):
            self.peaks = None if options.laplace else self._peaks(options.peaks)
        elif options.tractogram:
            next(read_streamlines(options.tractogram, points=10_000), None)  # a bad file shows now
            inputs.sources.append(options.tractogram)
        else:
            self.peaks = self._peaks(options.peaks)
            if not self.peaks:
                raise UsageError("Connectivity profiles need fibres. Give --tractogram FILE.tck or --peaks FILE.")

    def _mask(self, text: str | None, kind: str) -> Volume | None:
        template = self.inputs.template
        if not (text := text or str((template and template.mask_path(kind)) or "")):
            return None
        self.inputs.sources.append(mask_file(text)[0])
        return read_mask(text, kind, self.feedback)

    def _peaks(self, stated: Path | None) -> Peaks | None:
        template = self.inputs.template
        path = stated or (template.find("dwimap", desc="peaks") if template else None)
        if not path:
            return None
        self.inputs.sources.append(path)
        image = nifti.read_volume(path, components=True)
        try:
            peaks = Peaks.of(image)
        except DataError as error:
            raise DataError(f"{path} does not hold fibre peaks. {error}") from None
        if not peaks.at(self.white.grid.to_world(np.argwhere(self.white.data)[::7])).any():
            raise DataError(f"{path} has no peaks in the white matter. Both must be in one space.")
        if axes := better_axes(peaks):
            self.feedback.warn(
                f"The fibres of {path} would be more coherent with the components {axes}, so the result may be wrong. "
                "Peaks must be in RAS, as MRtrix3 writes them; FSL's and DSI Studio's follow the voxel axes."
            )
        return peaks

    def columns(self) -> Columns:
        try:
            columns = laplace_columns(self.cortex, self.white, self.inputs.midline)
        except DataError as error:
            raise DataError(f"{listed([str(path) for path in self.inputs.sources])}: {error}") from None
        for repair in columns.repairs:
            self.feedback.say(f"{repair}.")
        x = columns.midline_mm
        where = "no midline was found, so they count as one hemisphere" if x is None else f"midline at x = {x:zg} mm"
        self.feedback.say(f"{len(columns):,} columns; {where}.")
        return columns

    def profiles(self, columns: Columns, wanted: Array, options: ProfileOptions) -> tuple[Profiles, dict[str, float]]:
        """Those of the columns in a mask, at least, and figures about them."""
        settings = ProfileSettings(options.samples, options.target_size / 1000)
        if self.peaks:
            profiles = profiles_from_peaks(self.peaks, columns, settings, self.rng, wanted)
        else:
            assert options.tractogram
            profiles = profiles_from_streamlines(read_streamlines(options.tractogram), columns, settings, self.rng)
        counts = profiles.streamlines[wanted]
        if not counts.any():
            source = options.tractogram or "Tracking the peaks"
            raise DataError(
                f"{source} gives no streamline of {settings.min_length_mm:g} mm that "
                "ends in the regions' cortex. The fibres and the atlas must be in one space, in RAS mm."
            )
        self.feedback.say(f"{counts.mean():.1f} streamlines per column; {np.mean(counts == 0):.0%} have none.")
        if np.median(counts) < 2:
            self.feedback.warn("With so few streamlines, the profiles are mostly noise. Give more.")
        first, second = profiles.of(np.flatnonzero(wanted)).halves
        filled = (first + second).nnz / (first.shape[0] * first.shape[1])
        return profiles, {"Columns": len(counts), "Streamlines": counts.sum(), "FilledShare": filled}
