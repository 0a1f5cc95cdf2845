"""What all formats share: bytes, sample types, layouts and limits."""

__all__: list[str] = []
