"""One live web page of a running receiver."""

__all__: list[str] = []
