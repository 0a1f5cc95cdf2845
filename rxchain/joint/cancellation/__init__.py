"""The canceller: fit the accepted users afresh, and leave a slot that looks as if they had never sent."""

__all__: list[str] = []
