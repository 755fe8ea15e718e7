"""OME-Zarr stores. The page reads their shards as they lie on the disk, so here they are only described."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app.core.errors import DataError
from bmcr_app.core.geometry import Array, Grid
from bmcr_app.explorer.stacks import PlaneStack, Resource, is_upright, pack_json
from bmcr_app.io.files import read_json, sidecar_of
from bmcr_app.io.images.shards import CHUNK, SHARD
from bmcr_app.io.images.store import Pyramid

_BRIGHTEST = float(np.iinfo(np.uint16).max)
"""A store records only its usual window. Cell bodies at an injection site lie hundreds of times above that."""


def open_store(path: Path) -> Pyramid:
    """A finished store of ours, from its metadata alone."""
    if not sidecar_of(path).is_file():
        raise DataError(f"{path.name} is unfinished: it has no sidecar. Run bmcr-app again.")
    sidecar, array = read_json(sidecar_of(path)), read_json(path / "0" / "zarr.json")
    try:
        sharding = array["codecs"][0]["configuration"]
        layout = (array["chunk_grid"]["configuration"]["chunk_shape"], sharding["chunk_shape"], array["data_type"])
        grid = Grid(tuple(array["shape"][1:]), np.array(sidecar["Affine"], float).reshape(4, 4))
        ours = layout == ([1, 1, SHARD, SHARD], [1, 1, CHUNK, CHUNK], "uint16") and is_upright(grid)
        if ours and sharding["codecs"][-1]["name"] == "blosc" and len(sidecar["ChannelRoles"]) == array["shape"][0]:
            return Pyramid(path, grid, sidecar["ChannelRoles"])
    except (KeyError, IndexError, TypeError, ValueError):
        pass
    raise DataError(f"{path.name} or its sidecar is not as bmcr-app wrote it. Run bmcr-app again.")


class Store(Resource):
    """What the page must know to read a store: its geometry, and which shards each section has.

    Empty shards are never written, and asking a web server for one would be an error.
    """

    def __init__(self, pyramid: Pyramid, root: Path) -> None:
        self.pyramid, self._root = pyramid, root

    @cached_property
    def windows(self) -> list[float]:
        if self.pyramid.labels:
            return [1.0]
        shown = read_json(self.pyramid.path / "zarr.json").get("attributes", {}).get("ome", {}).get("omero")
        if not shown:
            raise DataError(f"{self.pyramid.path.name} is being written. Wait for bmcr-app to finish.")
        return [float(channel["window"]["end"]) for channel in shown["channels"]]

    def names(self) -> Iterator[str]:
        yield "about.json"
        yield from (f"{section}.json" for section in range(self.pyramid.grid.shape[0]))

    def read(self, name: str) -> bytes:
        pyramid = self.pyramid
        if name != "about.json":
            shards = pyramid.shards(int(name.removesuffix(".json")))
            return pack_json([shard.relative_to(pyramid.path).as_posix() for shard in shards])
        return pack_json(
            {
                "shape": pyramid.grid.shape,
                "affine": pyramid.grid.affine,
                "type": "uint8" if pyramid.labels else "uint16",
                "store": pyramid.path.relative_to(self._root).as_posix(),
                "levels": pyramid.levels,
                "chunk": CHUNK,
                "shard": SHARD,
                "windows": self.windows,
                "top": _BRIGHTEST,
            }
        )

    def files(self) -> Iterator[Path]:
        """All that an OME-Zarr reader needs."""
        pyramid = self.pyramid
        groups = [pyramid.path, *[pyramid.path.parent] * pyramid.labels]
        yield from (folder / "zarr.json" for folder in groups)
        yield from (pyramid.path / str(level) / "zarr.json" for level in range(pyramid.levels))
        for section in range(pyramid.grid.shape[0]):
            yield from pyramid.shards(section)

    @property
    def exists(self) -> bool:
        return (self.pyramid.path / "0" / "zarr.json").is_file()


class CoarseStore(PlaneStack):
    """The coarsest level of some channels of a store, from which the 3D view is made."""

    def __init__(self, store: Store, channels: list[int]) -> None:
        self._store = store
        self._channels = channels
        self._level = store.pyramid.levels - 1

    @cached_property
    def _array(self) -> Any:
        return self._store.pyramid.level(self._level)

    @cached_property
    def grid(self) -> Grid:
        factor = 2.0**self._level
        move = np.diag([1, factor, factor, 1])
        move[1:3, 3] = (factor - 1) / 2
        return Grid(tuple(self._array.shape[1:]), self._store.pyramid.grid.affine @ move)

    def plane(self, section: int) -> Array:
        return np.array([self._array[channel, section] for channel in self._channels], np.float32)

    def about(self) -> dict[str, Any]:
        window = max(self._store.windows[channel] for channel in self._channels)
        return {"window": window, "top": _BRIGHTEST}
