"""Finding a signal: a scan of the pilots, and confirmation by decoding."""

__all__: list[str] = []
