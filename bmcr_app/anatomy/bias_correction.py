"""N4 bias field correction."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from bmcr_app.anatomy.scans import enlarge, length_of, require_volume
from bmcr_app.core.errors import DataError
from bmcr_app.core.geometry import Array
from bmcr_app.core.volume import Volume
from bmcr_app.registration.preparation import estimate_tissue, on_grid, shrink


def bias_field(volume: Volume, mask: Volume | None = None) -> Array:
    """Estimate the bias field by N4, as ANTs implements it.

    The spline's knots are a quarter of the tissue's length apart, whatever the species.

    Parameters
    ----------
    volume
        A 3D magnitude image.
    mask
        Where the field is fitted. By default, on all tissue.

    Returns
    -------
    The field, with the volume's shape. Dividing by it keeps the tissue's mean intensity.

    References
    ----------
    Tustison et al. (2010), IEEE Transactions on Medical Imaging 29: 1310–1320.
    """
    import ants

    require_volume(volume)
    region = mask and on_grid(mask.with_data(mask.data >= 0.5), volume.grid)
    tissue = estimate_tissue(volume, "MRI", region=region).tissue
    length = length_of(tissue)
    values = shrink(volume, tissue.grid)
    used = tissue.data & (values > 0)
    inner = ndimage.binary_erosion(used, border_value=1)  # voxels on the outline are dark without any bias
    used = inner if inner.sum() > 0.3 * used.sum() else used
    if not used.any():
        raise DataError("The MRI has no value above 0 in its tissue. Give a magnitude image.")
    image, where = (
        ants.from_numpy(data.astype(np.float32), spacing=tissue.grid.spacing.tolist())
        for data in (values / values[used].mean(), used)
    )
    field = ants.n4_bias_field_correction(
        image,
        where,
        shrink_factor=2 if min(used.shape) >= 16 else 1,
        convergence={"iters": [50, 50, 30], "tol": 1e-6},
        spline_param=[max(1, round(side / length)) for side in volume.grid.extent],
        return_bias_field=True,
    ).numpy()
    field = field.clip(field[used].min(), field[used].max())
    field *= (values[used] / field[used]).mean() / values[used].mean()
    return enlarge(field, volume.data.shape)


def correct_bias(volume: Volume, mask: Volume | None = None) -> Volume:
    """Divide the image by its `bias_field`."""
    return volume.with_data(np.nan_to_num(volume.data.astype(np.float32)) / bias_field(volume, mask))
