"""Imported once by the process that workers are forked from, so that each starts with the steps loaded."""

import logging

from bmcr_app.workflows.branches import all_branches

all_branches()
logging.getLogger("nipype").handlers = [logging.NullHandler()]  # the main process tells the user
logging.getLogger("nipype").propagate = False
