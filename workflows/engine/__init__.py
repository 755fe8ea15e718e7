"""The resumable interface, its records, plugins, progress and estimates. Steps and wiring need only these names."""

from nipype import Workflow
from nipype.interfaces.base import traits

from bmcr_app.workflows.engine.costs import Cost
from bmcr_app.workflows.engine.fingerprints import ManyFiles
from bmcr_app.workflows.engine.flow import Flow
from bmcr_app.workflows.engine.interface import Archived, ResumableInterface, SectionInputs, SectionInterface
from bmcr_app.workflows.engine.ports import call
from bmcr_app.workflows.engine.records import Record
from bmcr_app.workflows.engine.released import ReleasedRecord
from bmcr_app.workflows.engine.specs import Directory, File, Inputs, PerSection, Results, Value
from bmcr_app.workflows.engine.workspace import Workspace

__all__ = [
    "Archived",
    "Cost",
    "Directory",
    "File",
    "Flow",
    "Inputs",
    "ManyFiles",
    "PerSection",
    "Record",
    "ReleasedRecord",
    "Results",
    "ResumableInterface",
    "SectionInputs",
    "SectionInterface",
    "Value",
    "Workflow",
    "Workspace",
    "call",
    "traits",
]
