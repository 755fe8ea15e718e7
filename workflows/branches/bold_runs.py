from bmcr_app.workflows.func.workflow import COMBINED_BRANCH as BRANCH

__all__ = ["BRANCH"]
