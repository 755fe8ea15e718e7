from bmcr_app.workflows.stores import PLANES_AT_ONCE, write_planes

__all__ = ["PLANES_AT_ONCE", "write_planes"]
