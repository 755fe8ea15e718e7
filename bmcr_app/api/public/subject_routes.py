"""The way between any two of a subject's spaces: by its own transforms, and on along the links between templates."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from bmcr_app.api.public.result_files import Candidates, ResultFile, distinct
from bmcr_app.core.errors import DataError, NoMatchError
from bmcr_app.core.geometry import Grid
from bmcr_app.io.bids.names import RESERVED, inverse_name
from bmcr_app.io.bids.processed import ProcessedBrain, acquisition_of, sidecar_keys
from bmcr_app.spaces.routes import follow, reachable, route, route_files
from bmcr_app.spaces.templates import Template, TemplateLibrary
from bmcr_app.spaces.transforms import IDENTITY, TransformPair


@dataclass(frozen=True, eq=False)
class SubjectRoute:
    """`start` and `end` are the grids of the moving and the fixed space, where they are known."""

    pair: TransformPair
    start: Grid | None = None
    end: Grid | None = None

    def reversed(self) -> SubjectRoute:
        return SubjectRoute(self.pair.inverse(), self.end, self.start)


def _reference(about: Mapping[str, object]) -> Grid | None:
    stored = about.get("Reference")
    return Grid.from_json(stored) if isinstance(stored, dict) else None


@dataclass(frozen=True)
class SubjectRoutes:
    """`pick` chooses one of several transforms between the same two spaces, and warns if it is outdated."""

    transforms: Candidates
    library: TemplateLibrary
    pick: Callable[[Candidates], ResultFile]

    def _between(self, source: str, target: str) -> Candidates:
        ends = (source, target)
        own = (one for one in self.transforms.files if (one.entities.get("from"), one.entities.get("to")) == ends)
        return self.transforms.keeping(own)

    def _neighbours(self, space: str) -> list[str]:
        return distinct(one.entities.get("to") for one in self.transforms.files if one.entities.get("from") == space)

    def _direct(self, file: ResultFile) -> SubjectRoute:
        back = inverse_name(file.path) or file.path
        start, end = (_reference(sidecar_keys(path)) for path in (back, file.path))
        return SubjectRoute(follow([(file.path, back)]), start, end)

    def _linked(self, space: str) -> dict[str, list[Template]]:
        """By template, the links that lead to it from the nearest one that `space` is registered to."""
        templates = self.library.templates()
        anchors = [templates[name] for name in self._neighbours(space) if name in templates]
        routes = [stops for anchor in anchors for stops in reachable(self.library, anchor).values()]
        return {stops[-1].name: stops for stops in sorted(routes, key=len)[::-1]}

    def _from_own(self, space: str, target: str) -> SubjectRoute:
        if (direct := self._between(space, target)).files:
            return self._direct(self.pick(direct))
        if not (stops := self._linked(space).get(target)):
            choices = ", ".join(distinct([*self._neighbours(space), *self._linked(space)])) or "none"
            raise NoMatchError(
                f"{self.transforms.owner} has no transform between {space} and {target!r}. Choose from: {choices}."
            )
        anchor, file = stops[0], self.pick(self._between(space, stops[0].name))
        root = next(folder for folder in file.path.parents if folder.name.startswith("sub-")).parent
        if ProcessedBrain(acquisition_of(root, file.path), space).is_outdated(
            anchor.name, anchor.grid, anchor.image_digests
        ):
            raise DataError(f"{anchor.name} has changed since {file.path.name} was fitted to it. Run bmcr-app again.")
        first = self._direct(file)
        return SubjectRoute(first.pair.onward(follow(route_files(stops))), first.start, stops[-1].grid)

    def find(self, source: str, target: str) -> SubjectRoute:
        if source == target:
            return SubjectRoute(IDENTITY)
        if source in RESERVED:
            return self._from_own(source, target)
        if target in RESERVED:
            return self._from_own(target, source).reversed()
        grids = (self.library.get(name).grid for name in (source, target))
        return SubjectRoute(route(self.library, source, target), *grids)
