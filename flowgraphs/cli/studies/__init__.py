"""The commands that study a receiver, where the others run it on a stream."""

__all__: list[str] = []
