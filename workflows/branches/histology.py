from bmcr_app.workflows.histology.workflow import BRANCH

__all__ = ["BRANCH"]
