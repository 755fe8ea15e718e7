from bmcr_app.workflows.retrograde.workflow import BRANCH

__all__ = ["BRANCH"]
