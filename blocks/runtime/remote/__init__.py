"""Workers on other machines: the receiver's side, and theirs."""

__all__: list[str] = []
