"""Following a signal: its timing, its carrier and its phase."""

__all__: list[str] = []
