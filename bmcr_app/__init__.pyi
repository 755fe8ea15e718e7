# What `__init__.py` loads lazily, for editors and type checkers.
from bmcr_app.api.public.flatmaps import from_flatmap as from_flatmap
from bmcr_app.api.public.flatmaps import to_flatmap as to_flatmap
from bmcr_app.api.public.registration import Registration as Registration
from bmcr_app.api.public.registration import register as register
from bmcr_app.api.public.run import run as run
from bmcr_app.api.public.sections import SectionArray as SectionArray
from bmcr_app.api.public.segmentation import detect_cells as detect_cells
from bmcr_app.api.public.segmentation import segment_tracer as segment_tracer
from bmcr_app.api.public.study import StudyResults as StudyResults
from bmcr_app.api.public.study import open_results as open_results
from bmcr_app.api.public.subject import SubjectResults as SubjectResults
from bmcr_app.api.public.templates import TemplateSpace as TemplateSpace
from bmcr_app.api.public.templates import get_template as get_template
from bmcr_app.api.public.transforms import apply_transform as apply_transform
from bmcr_app.api.public.whereami import whereami as whereami
from bmcr_app.core.errors import BmcrError as BmcrError
from bmcr_app.core.errors import BusyError as BusyError
from bmcr_app.core.errors import DataError as DataError
from bmcr_app.core.errors import DataWarning as DataWarning
from bmcr_app.core.errors import DiskError as DiskError
from bmcr_app.core.errors import InvalidDatasetError as InvalidDatasetError
from bmcr_app.core.errors import MissingInputError as MissingInputError
from bmcr_app.core.errors import NoMatchError as NoMatchError
from bmcr_app.core.errors import OutputError as OutputError
from bmcr_app.core.errors import UnknownLevelError as UnknownLevelError
from bmcr_app.core.errors import UnreadableError as UnreadableError
from bmcr_app.core.errors import UsageError as UsageError

__version__: str
