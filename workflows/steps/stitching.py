from bmcr_app.workflows.stores import reopen, seal_store

__all__ = ["reopen", "seal_store"]
