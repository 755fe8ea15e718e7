from bmcr_app.workflows.dwi.streamlines_workflow import BRANCH

__all__ = ["BRANCH"]
