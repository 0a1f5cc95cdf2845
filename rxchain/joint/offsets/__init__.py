"""Each user's own carrier, timing and paths, once it has been detected."""

__all__: list[str] = []
