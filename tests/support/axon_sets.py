"""Real axons with tracings or none, and the centre-line score that the model card quotes."""

import numpy as np
import tifffile
from scipy import ndimage
from skimage.draw import line
from skimage.morphology import skeletonize

from support import public_data

PIXEL_UM = {"diadem": 0.33, "deepneurite": 1.3, "axoden": 0.755}


def _within(mask, pixels):
    return ndimage.maximum_filter(mask, 2 * pixels + 1)


def centre_line_scores(masks, truths, tolerance):
    """The share of each skeleton that lies within so many pixels of the other, pooled over images."""
    right, found = [], []
    for mask, truth in zip(masks, truths, strict=True):
        ours = skeletonize(mask)
        right.append(_within(truth, tolerance)[ours])
        found.append(_within(ours, tolerance)[skeletonize(truth)])
    precision, recall = (float(np.concatenate(hits).mean()) for hits in (right, found))
    return {"f1": 2 * precision * recall / (precision + recall), "precision": precision, "recall": recall}


def _tracing(path, shape):
    nodes = np.loadtxt(path)
    places = dict(zip(nodes[:, 0], np.rint(nodes[:, [3, 2]]).astype(int).clip(0, min(shape) - 1), strict=True))
    drawn = np.zeros(shape, bool)
    for node, parent in nodes[nodes[:, 6] > 0][:, [0, 6]]:
        drawn[line(*places[node], *places[parent])] = True
    return drawn


def diadem():
    """Image and tracing by name. OP_1 and OP_3 served in development."""
    images = {path: tifffile.imread(path) for path in sorted(public_data("axons-diadem").glob("*.tif"))}
    return {path.stem: (image, _tracing(path.with_suffix(".swc"), image.shape)) for path, image in images.items()}


def deepneurite():
    """Pairs of image and mask. Every third, from the first, served in development."""
    root = public_data("neurites-deepneurite")
    paths = sorted(root.glob("images/*.tif"))
    return [(tifffile.imread(path), tifffile.imread(root / "labels" / path.name) > 0) for path in paths]


def axoden():
    """Images by name, cut to even sizes. Those of the animal 747 had no part in development."""
    images = {path.stem: tifffile.imread(path) for path in sorted(public_data("axons-axoden").glob("*.tif"))}
    return {name: image[: image.shape[0] // 2 * 2, : image.shape[1] // 2 * 2] for name, image in images.items()}


def binned(image):
    rows, columns = (size // 2 for size in image.shape)
    return image[: 2 * rows, : 2 * columns].reshape(rows, 2, columns, 2).mean(axis=(1, 3))


def unseen_cortex(plane=3):
    """Real two-photon tissue without label, from the columns that the shipped weights did not learn from."""
    folder = public_data("stpt-cellfinder") / "detection" / "crop_planes" / "ch1"
    return tifffile.imread(sorted(folder.glob("*.tif"))[plane])[250:506, 70:326].astype(np.float32)


def with_axons(tissue, sigma, times):
    """Curved axons and a straight one, whose crests are `times` as bright as the tissue; and their centre lines."""
    rows, columns = np.indices(tissue.shape)
    wave = rows + 0.4 * columns + 9 * np.sin(columns / 23)
    distance = np.abs(wave % 90 - 45) / np.hypot(1, np.gradient(wave, axis=1))
    distance = np.minimum(distance, np.abs(columns - tissue.shape[1] // 2))
    return tissue + (times - 1) * np.median(tissue) * np.exp(-(distance**2) / (2 * sigma**2)), distance < 0.5


def length_found(mask, centre_lines):
    return float(_within(mask, 1)[centre_lines].mean())
