"""Tiles with a sidecar each. Those that repeat the first but for their place are not parsed, and must fare the same."""

import json

import numpy as np
import pytest

from bmcr_app.core.errors import DataError
from bmcr_app.io.bids.dataset import index_subject

PLACES = np.array([[0, 0, 50], [-1.5e-5, 700.25, 50], [650, -3, 50], [2, 1e3, 100]])


def sidecar(place, axes="XYZ", indent=None, **more):
    matrix = np.eye(4).tolist()
    for row, axis in zip(matrix, axes, strict=False):
        row[3] = place["XYZ".index(axis)]
    keys = {"Objective": 16, "ChunkTransformationMatrix": matrix, "ChunkTransformationMatrixAxis": list(axes)}
    return json.dumps({**keys, "PixelSize": [1, 1, 50], "PixelSizeUnits": "um", **more}, indent=indent)


def indexed(root, texts):
    (folder := root / "sub-01/micr").mkdir(parents=True)
    for number, text in enumerate(texts):
        (folder / f"sub-01_sample-a_chunk-{number}_2PE.json").write_text(text)
        (folder / f"sub-01_sample-a_chunk-{number}_2PE.ome.tif").touch()
    return index_subject(root, "01").series[0].sections


@pytest.mark.parametrize(
    "style", [lambda n: {}, lambda n: {"axes": "ZYX", "indent": 2}, lambda n: {"Time": n}, lambda n: {"indent": n}]
)
def test_tiles_lie_where_their_sidecars_say(tmp_path, style):
    sections = indexed(tmp_path, [sidecar(place, **style(n)) for n, place in enumerate(PLACES.tolist())])
    assert [(one.number, one.z_mm, len(one.names)) for one in sections] == [(1, pytest.approx(0.05), 3), (2, 0.1, 1)]
    assert np.allclose(np.concatenate([one.positions_mm for one in sections]), PLACES[:, 1::-1] / 1000, atol=1e-12)


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ('"um"', '"nm"', "must agree"),
        ("[[1.0", "[[-1.0", "flips"),
        ("1000.0", "NaN", "Give every chunk"),
        ("1000.0", "1e999", "Give every chunk"),
        ("1000.0", "01000", "not valid JSON"),
        ('"um"}', '"um"', "not valid JSON"),
    ],
)
def test_a_fault_in_the_last_sidecar_is_found_before_any_work(tmp_path, old, new, said):
    *texts, last = map(sidecar, PLACES.tolist())
    with pytest.raises(DataError, match=f"chunk-3_2PE.json.*{said}"):
        indexed(tmp_path, [*texts, last.replace(old, new)])
