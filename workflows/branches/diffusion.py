from bmcr_app.workflows.dwi.workflow import DWI_BRANCH as BRANCH

__all__ = ["BRANCH"]
