"""Monte Carlo sweeps: PUPE, required Eb/N0 and the most users, behind `urasdr sweep` and `urasdr figures`."""

__all__: list[str] = []
