"""What every package needs, and is not about transmitting: compilation, lazy imports, errors and text."""

__all__: list[str] = []
