from bmcr_app.workflows.anat.workflow import BRANCH

__all__ = ["BRANCH"]
