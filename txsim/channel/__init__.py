"""Between the users and the file: fading, paths, offsets, noise, and the faults of a radio."""

__all__: list[str] = []
