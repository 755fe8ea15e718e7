"""Imported once by the process that workers are forked from, so that each starts with the steps loaded."""

import gc
import importlib
import logging
import signal

from bmcr_app.core.resources import silence_tifffile

signal.signal(signal.SIGINT, signal.SIG_IGN)  # the run ends its workers, and tells the user
importlib.import_module("bmcr_app.workflows.engine.runners")
importlib.import_module("bmcr_app.workflows.participant")
logging.getLogger("nipype").handlers = [logging.NullHandler()]
logging.getLogger("nipype").propagate = False
silence_tifffile()
gc.freeze()  # or each worker's first collection would copy all these pages
