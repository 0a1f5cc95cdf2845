"""The paper's five result figures, from our own runs."""

__all__: list[str] = []
