from bmcr_app.workflows.tracer.workflow import BRANCH

__all__ = ["BRANCH"]
