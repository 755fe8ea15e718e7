"""Cells by cortical area and depth."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bmcr_app.core.volume import Volume
from bmcr_app.cortex.cells import CorticalPlaces, cell_density_stack
from bmcr_app.cortex.flatmap import Flatmap
from bmcr_app.cortex.profiles import DepthProfiles, area_map, depth_profiles


def cell_depth_profiles(
    places: CorticalPlaces, atlas_stack: Volume, flatmap: Flatmap, coverage: Volume
) -> DepthProfiles:
    """Laminar profiles of cells in one hemisphere: their number, and their density per mm³ of imaged template.

    Parameters
    ----------
    places
        The cells' flatmap coordinates.
    atlas_stack, coverage
        Flatmap stacks of the areas' ids, and of the imaged fraction.
    flatmap
        The hemisphere's mapping.

    Returns
    -------
    `cells` and `density`, each (areas, depths) from the pia down. Both are NaN where nothing was imaged.
    """
    density = cell_density_stack(places, flatmap, coverage=coverage, smoothing_mm=0)
    profiles = depth_profiles({"density": density}, atlas_stack, flatmap, coverage)
    voxels = np.rint(flatmap.grid.to_index(places.flat[places.hemisphere == flatmap.hemi])).astype(int)
    across, along, layer = voxels.clip(0, np.array(flatmap.grid.shape) - 1).T
    areas, counts = area_map(atlas_stack)[across, along], np.zeros(profiles.coverage.shape)
    listed = np.isin(areas, profiles.areas)
    np.add.at(counts, (np.searchsorted(profiles.areas, areas[listed]), -1 - layer[listed]), 1)  # the pia comes first
    return replace(profiles, means={"cells": np.where(profiles.coverage > 0, counts, np.nan), **profiles.means})
