from bmcr_app.workflows.dwi.workflow import CONNECTOME_BRANCH as BRANCH

__all__ = ["BRANCH"]
