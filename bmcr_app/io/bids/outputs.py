"""The one table of what a run writes for a subject. Writers, readers, `.bidsignore` and pybids all take it from here.

A row fixes a file's folder, its ending and, if it has only one, its `desc`. The caller adds the entities that vary.
"""

from __future__ import annotations

from enum import Enum, unique
from pathlib import Path

from bmcr_app.io.bids.names import Names, file_name, parse_name


@unique
class Output(Enum):
    """A kind of output. The comment beside a row lists its further entities; those in brackets are optional.

    Examples
    --------
    >>> names = Names(Path("out"), {"sub": "01", "sample": "brain"})
    >>> Output.TRACER_DENSITY.path(names, space="MBMv3").as_posix()
    'out/sub-01/micr/sub-01_sample-brain_space-MBMv3_desc-tracer_density.nii.gz'
    """

    # Two-photon tomography. What belongs to a named channel bears its `stain`.
    STITCHED_SECTIONS = "micr", "2PE.ome.zarr", "stitched"  # space
    TILE_POSITIONS = "micr", "tiles.tsv", "stitched"
    BACKGROUND_CHANNEL = "micr", "2PE.nii.gz", "background"  # space
    TRACER_CHANNEL = "micr", "2PE.nii.gz", "tracer"  # space
    INJECTION_CHANNEL = "micr", "2PE.nii.gz", "injection"  # space
    CELLS_CHANNEL = "micr", "2PE.nii.gz", "cells"  # space
    COVERAGE = "micr", "probseg.nii.gz", "coverage"  # space
    TRACER_DENSITY = "micr", "density.nii.gz", "tracer"  # space
    TRACER_INTENSITY = "micr", "intensity.nii.gz", "tracer"  # space
    CONNECTED_DENSITY = "micr", "density.nii.gz", "tracerConnected"  # space
    CONNECTED_INTENSITY = "micr", "intensity.nii.gz", "tracerConnected"  # space
    BLEED = "micr", "bleed.tsv", "tracer"
    TRACER_QUALITY = "micr", "quality.tsv", "tracer"
    TRACER_RECOVERY = "micr", "recovery.tsv", "tracer"
    TRACER_REGIONS = "micr", "connectivity.tsv", "tracer"  # space, atlas
    REGION_VOLUMES = "micr", "volumes.tsv", "regions"  # space, atlas
    OWN_ATLAS = "micr", "dseg.nii.gz"  # space, atlas
    OWN_ATLAS_LABELS = "micr", "dseg.tsv"  # space, atlas
    TRACER_PROFILES = "micr", "profiles.tsv", "tracer"  # space, atlas
    TRACER_PATCHES = "micr", "patches.tsv", "tracer"  # space
    TRACER_LAYERS = "micr", "layers.tsv", "tracer"  # space, atlas
    INJECTION_MASK = "micr", "mask.nii.gz", "injection"  # space
    INJECTION_SITES = "micr", "sites.tsv", "injection"  # space
    INJECTION_CELLS = "micr", "cells.tsv", "injection"  # space
    INJECTION_CELL_DENSITY = "micr", "density.nii.gz", "injectionCells"  # space
    AXON_LENGTH = "micr", "density.nii.gz", "axonLength"  # space
    AXON_ORIENTATION = "micr", "orientation.nii.gz", "axon"  # space
    AXON_UNRESOLVED = "micr", "mask.nii.gz", "axonUnresolved"  # space

    # The cells of a `cells` channel
    LABELLED_CELLS = "micr", "cells.tsv", "labelled"  # space
    LABELLED_MARKERS = "micr", "cells.xml", "labelled"  # space
    LABELLED_FIJI_MARKERS = "micr", "cells.xml", "labelledFiji"  # space
    LABELLED_DENSITY = "micr", "density.nii.gz", "labelled"  # space
    LABELLED_COVERAGE = "micr", "probseg.nii.gz", "labelledCoverage"  # space
    LABELLED_COUNTS = "micr", "counts.tsv", "labelled"  # space, atlas
    LABELLED_PROFILES = "micr", "profiles.tsv", "labelled"  # space, atlas

    # Flatmap stacks of any kind of data
    FLATMAP = "micr", "flatmap.nii.gz"  # hemi, space, desc

    # Mounted sections. `desc` names the stain.
    BRIGHTFIELD_VOLUME = "micr", "BF.nii.gz"  # space, desc
    BRIGHTFIELD_SECTIONS = "micr", "BF.ome.zarr"  # space, desc
    FLUORESCENCE_VOLUME = "micr", "FLUO.nii.gz"  # space, desc
    FLUORESCENCE_SECTIONS = "micr", "FLUO.ome.zarr"  # space, desc
    STAIN_MASK = "micr", "mask.nii.gz"  # space, desc
    STAIN_COVERAGE = "micr", "probseg.nii.gz"  # space, desc
    SECTION_TABLE = "micr", "BFsections.tsv"  # desc
    SECTORS = "micr", "sectors.nii.gz"  # space, [stain]
    SECTOR_LABELS = "micr", "sectors.txt"  # space, [stain]

    # Retrograde tracing. Images bear a `stain` if the sample has several tracers.
    RETROGRADE_CELLS = "micr", "cells.tsv", "retrograde"  # space
    UNPLACED_CELLS = "micr", "cells.tsv", "unplaced"
    RETROGRADE_INJECTIONS = "micr", "injections.tsv", "retrograde"  # space
    RETROGRADE_REGIONS = "micr", "connectivity.tsv", "retrograde"  # space, atlas
    CELL_DENSITY = "micr", "density.nii.gz"  # space, desc, [res]
    EXAMINED = "micr", "probseg.nii.gz", "examined"  # space

    # Structural MRI
    T2W = "anat", "T2w.nii.gz", "preproc"  # space
    T1W = "anat", "T1w.nii.gz", "preproc"  # space
    MTR = "anat", "MTR.nii.gz", "preproc"  # space
    ANAT_MASK = "anat", "mask.nii.gz", "brain"  # space
    ANAT_ATLAS = "anat", "dseg.nii.gz"  # space, atlas
    ANAT_ATLAS_LABELS = "anat", "dseg.tsv"  # space, atlas

    # Diffusion MRI
    DWI = "dwi", "dwi.nii.gz", "preproc"  # space
    DWI_BVAL = "dwi", "dwi.bval", "preproc"  # space
    DWI_BVEC = "dwi", "dwi.bvec", "preproc"  # space
    DWI_MOTION = "dwi", "motion.tsv", "preproc"
    DWI_REFERENCE = "dwi", "dwiref.nii.gz", "brain"  # space
    DWI_MASK = "dwi", "mask.nii.gz", "brain"  # space
    DWI_MAP = "dwi", "dwimap.nii.gz"  # space, model, param
    DWI_ATLAS = "dwi", "dseg.nii.gz"  # space, atlas
    DWI_ATLAS_LABELS = "dwi", "dseg.tsv"  # space, atlas
    TRACTOGRAM = "dwi", "tractogram.tck"  # space, desc
    INJECTION_STREAMLINES = "dwi", "tractogram.tck", "injection"  # space
    STREAMLINE_DENSITY = "dwi", "density.nii.gz", "streamline"  # space
    STREAMLINE_DIRECTIONS = "dwi", "density.nii.gz", "streamlineDirection"  # space
    STREAMLINE_REGIONS = "micr", "connectivity.tsv", "streamline"  # space, atlas
    AGREEMENT_MAP = "dwi", "agreement.nii.gz", "tracer"  # space
    AGREEMENT_SCORES = "dwi", "scores.tsv", "tracer"  # space
    AGREEMENT_CURVES = "dwi", "curves.tsv", "tracer"  # space
    CONNECTOME = "dwi", "relmat.tsv"  # space, atlas, stat
    CONNECTOME_NODES = "dwi", "nodes.tsv"  # space, atlas
    CONNECTOME_GRAPH = "dwi", "graph.tsv"  # space, atlas
    CONNECTOGRAM = "dwi", "connectogram.png"  # space, atlas

    # Functional MRI
    BOLD = "func", "bold.nii.gz", "preproc"  # space
    BOLD_DENOISED = "func", "bold.nii.gz", "denoised"  # space
    BOLD_REFERENCE = "func", "boldref.nii.gz"  # space
    BOLD_MASK = "func", "mask.nii.gz", "brain"  # space
    BOLD_ATLAS = "func", "dseg.nii.gz"  # space, atlas
    BOLD_ATLAS_LABELS = "func", "dseg.tsv"  # space, atlas
    CONFOUNDS = "func", "timeseries.tsv", "confounds"
    DESIGN_MATRIX = "func", "design.tsv"
    STATISTICAL_MAP = "func", "statmap.nii.gz"  # space, stat, [seed], [contrast], [desc]
    CLUSTERS = "func", "clusters.tsv"  # space, [seed], [contrast]
    REGION_SIGNALS = "func", "timeseries.tsv"  # space, atlas
    FUNCTIONAL_MATRIX = "func", "relmat.tsv"  # space, atlas, stat
    FUNCTIONAL_NODES = "func", "nodes.tsv"  # space, atlas

    def __init__(self, datatype: str, ending: str, desc: str | None = None) -> None:
        self.datatype = datatype
        self.ending = ending
        self.desc = desc

    @property
    def suffix(self) -> str:
        return self.ending.partition(".")[0]

    def path(self, names: Names, **entities: str | None) -> Path:
        """This output of one acquisition. Entities that are None are left out."""
        fixed = {"desc": self.desc} if self.desc else {}
        if self in (Output.STITCHED_SECTIONS, Output.TILE_POSITIONS, Output.BACKGROUND_CHANNEL):
            names = names.brain
        return names.path(self.datatype, self.ending, **fixed, **entities)

    def pattern(self, **entities: str) -> str:
        """A glob for this output of any acquisition, below a subject's or a session's folder. A value may be `*`."""
        fixed = {"desc": self.desc} if self.desc else {}
        return f"{self.datatype}/*_{file_name({**fixed, **entities}, self.ending)}"

    @classmethod
    def of(cls, path: Path) -> Output | None:
        """The kind of a file. A row with the file's own `desc` goes before a row that takes any."""
        entities, suffix, extension = parse_name(path.name)
        alike = (path.parent.name, suffix + (".nii.gz" if extension == ".nii" else extension))
        by_desc = {kind.desc: kind for kind in cls if (kind.datatype, kind.ending) == alike}
        return by_desc.get(entities.get("desc")) or by_desc.get(None)
