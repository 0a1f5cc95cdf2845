"""One live web page of a running receiver."""

from flowgraphs.dashboard.server import Dashboard

__all__ = ["Dashboard"]
