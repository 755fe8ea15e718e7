"""ITK's linear transforms as matrices, in its own LPS axes."""

from __future__ import annotations

import numpy as np

from bmcr_app.core.geometry import Array


def _turn(axis: int, radians: float) -> Array:
    one, other = (axis + 1) % 3, (axis + 2) % 3
    matrix = np.eye(3)
    matrix[[one, other], [one, other]] = np.cos(radians)
    matrix[other, one], matrix[one, other] = np.sin(radians), -np.sin(radians)
    return matrix


def _of_quaternion(x: float, y: float, z: float, w: float | None = None) -> Array:
    """A versor leaves `w` out."""
    from scipy.spatial.transform import Rotation

    return Rotation.from_quat([x, y, z, np.sqrt(max(1 - x * x - y * y - z * z, 0)) if w is None else w]).as_matrix()


def _matrix_and_shift(name: str, n: int, parameters: Array, fixed: Array) -> tuple[Array, Array] | None:
    match name, n:
        case ("AffineTransform" | "MatrixOffsetTransformBase" | "Rigid3DTransform", _):
            return parameters[: n * n].reshape(n, n), parameters[n * n :]
        case "IdentityTransform", _:
            return np.eye(n), np.zeros(n)
        case "TranslationTransform", _:
            return np.eye(n), parameters
        case ("Euler2DTransform" | "Rigid2DTransform", 2):
            return _turn(2, parameters[0])[:2, :2], parameters[1:]
        case "Similarity2DTransform", 2:
            return parameters[0] * _turn(2, parameters[1])[:2, :2], parameters[2:]
        case "Euler3DTransform", 3:
            x, y, z = (_turn(axis, parameters[axis]) for axis in range(3))
            x_first = len(fixed) > 3 and fixed[3]  # ITK's ComputeZYX
            return z @ y @ x if x_first else z @ x @ y, parameters[3:]
        case "VersorRigid3DTransform", 3:
            return _of_quaternion(*parameters[:3]), parameters[3:]
        case "QuaternionRigidTransform", 3:
            return _of_quaternion(*parameters[:4]), parameters[4:]
        case "Similarity3DTransform", 3:
            return parameters[6] * _of_quaternion(*parameters[:3]), parameters[3:6]
    return None


def linear_matrix(name: str, n: int, parameters: Array, fixed: Array) -> Array | None:
    """The 4 × 4 matrix of the ITK class `name` in `n` dimensions, or None for a class that is not known as linear."""
    found = _matrix_and_shift(name, n, parameters, fixed)
    if found is None:
        return None
    linear, shift = found
    # The inverse of an Euler transform is stored as a matrix, but keeps the Euler's flag after its centre.
    centre = fixed[:n] if len(fixed) and name != "TranslationTransform" else np.zeros(n)
    matrix = np.eye(4)
    matrix[:n, :n] = linear
    matrix[:n, 3] = shift.reshape(n) + centre - linear @ centre
    return matrix
