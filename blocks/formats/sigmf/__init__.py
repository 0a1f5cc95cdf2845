"""SigMF: recordings, collections and archives, read and written."""

__all__: list[str] = []
