from bmcr_app.workflows.func.workflow import RUN_BRANCH as BRANCH

__all__ = ["BRANCH"]
