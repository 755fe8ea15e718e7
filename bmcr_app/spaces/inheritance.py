"""Label propagation: a template takes the masks and atlases of the spaces that it is linked to."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from bmcr_app.core.volume import Volume
from bmcr_app.io.tables.ontologies import read_ontology
from bmcr_app.spaces.credit import atlas_citations, template_citations
from bmcr_app.spaces.install import TemplateContents
from bmcr_app.spaces.resample import resample, resample_labels
from bmcr_app.spaces.routes import follow, route_files
from bmcr_app.spaces.templates import MASKS, Atlas, Template


def inherited_contents(template: Template, spaces: Sequence[Template]) -> TemplateContents:
    """The masks and atlases of linked `spaces`, on the template's grid. Of two with one name, the first."""
    masks, atlases = dict[str, Volume](), dict[str, Atlas]()
    cited, ontologies = {}, {}
    for space in spaces:
        transform = follow(route_files([space, template])).moving_to_fixed
        for kind in MASKS:
            if kind not in masks and (mask := space.mask(kind)):
                shares = resample(mask, template.grid, transform)
                masks[kind] = shares.with_data(shares.data > 0.5)
        for name in space.atlases.keys() - atlases.keys():
            atlas = space.atlas(name)
            atlases[name] = replace(atlas, labels=resample_labels(atlas.labels, template.grid, transform))
            cited[name] = [*template_citations(space), *atlas_citations(space, [name])]
            if space.ontology_file(name).is_file():
                ontologies[name] = read_ontology(space.ontology_file(name))
    description = {"AtlasCitations": {name: cited[name] for name in sorted(cited) if cited[name]}}
    return TemplateContents(
        masks=masks, atlases=dict(sorted(atlases.items())), description=description, ontologies=ontologies
    )
