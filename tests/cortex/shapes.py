"""Cortex whose depth is known in closed form."""

import numpy as np

from bmcr_app.core.geometry import Grid
from bmcr_app.core.volume import Volume
from bmcr_app.spaces.install import TemplateContents, install
from bmcr_app.spaces.templates import Atlas

INNER, OUTER = 1.6, 2.8
CENTRES = {"L": np.array([-3.1, 0.4, -0.3]), "R": np.array([3.1, 0.4, -0.3])}
AREAS = {1: "front", 2: "back $x$", 70000: "top"}


def box(half_widths, spacing, centre=(0, 0, 0)):
    spacing = np.broadcast_to(spacing, 3)
    shape = np.ceil(2 * np.array(half_widths) / spacing).astype(int)
    affine = np.diag([*spacing, 1.0])
    affine[:3, 3] = centre - spacing * (shape - 1) / 2
    return Grid(tuple(shape.tolist()), affine)


def masks(depth, grid):
    """Cortex and white matter, from a depth that runs on below 0 and above 1."""
    return Volume((depth >= 0) & (depth < 1), grid.affine), Volume(depth < 0, grid.affine)


def shell_depth(points, centre=(0, 0, 0), inner=INNER, outer=OUTER):
    return (np.linalg.norm(points - centre, axis=-1) - inner) / (outer - inner)


def brain_depth(points):
    """Two spherical hemispheres."""
    return np.minimum(*(shell_depth(points, centre) for centre in CENTRES.values()))


def folded_depth(points, radius, thickness, bank=0.0):
    """A sheet of half cylinders, alternately up and down, joined by straight banks."""
    x, z = np.abs((points[..., 0] + 2 * radius) % (4 * radius) - 2 * radius), points[..., 2]
    crown = np.hypot(x, z - bank / 2) - radius
    fundus = radius - np.hypot(x - 2 * radius, z + bank / 2)
    return 0.5 + np.where(z > bank / 2, crown, np.where(z < -bank / 2, fundus, x - radius)) / thickness


def install_brain(root, name="Ball", spacing=0.15, offset=(0, 0, 0), tissues=True):
    """The two spheres as a template, with areas that are cones from each centre."""
    grid = box((6.3, 3.3, 3.3), spacing, np.array([0, 0.4, -0.3]) + offset)
    points = grid.points() - offset
    depth = brain_depth(points)
    cortex, white = masks(depth, grid)
    _, y, z = np.moveaxis(points - CENTRES["L"], -1, 0)
    labels = np.where(z > np.abs(y), 70000, np.where(y > 0, 1, 2)) * cortex.data
    contents = TemplateContents(
        {"T2w": cortex.with_data((cortex.data + 0.5 * white.data).astype(np.float32))},
        {"cortex": cortex, "WM": white} if tissues else {},
        {"Cones": Atlas(cortex.with_data(labels.astype(np.int32)), AREAS)},
        {"Midline": float(offset[0])},
    )
    return install(root, name, contents)[0]


def dome(centre, radius=(INNER + OUTER) / 2, side=-1, count=21):
    """Vertices, flat vertices and triangles of a patch on the lateral face of a sphere."""
    u, v = (axis.ravel() for axis in np.mgrid[-1 : 1 : count * 1j, -1 : 1 : count * 1j])
    angle = np.hypot(u, v)
    direction = np.column_stack([side * np.cos(angle), u * np.sinc(angle / np.pi), v * np.sinc(angle / np.pi)])
    corner = (np.arange(count - 1)[:, None] * count + np.arange(count - 1)).ravel()[:, None]
    triangles = np.vstack([corner + np.array([0, count, 1]), corner + np.array([1, count, count + 1])])
    return centre + radius * direction, radius * np.column_stack([u, v, 0 * u]), triangles
