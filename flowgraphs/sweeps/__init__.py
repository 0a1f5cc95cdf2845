"""Monte Carlo sweeps: PUPE, required Eb/N0 and the most users, behind `urasdr sweep` and `urasdr figures`."""

from typing import TYPE_CHECKING

from txsim._support.lazy import lazy_exports

if TYPE_CHECKING:
    from flowgraphs.sweeps.table import read_sweep

__all__, __getattr__ = lazy_exports(__name__)
