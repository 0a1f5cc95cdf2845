"""Which lists are tried for whom, and the tests that a decoded word must pass."""

__all__: list[str] = []
