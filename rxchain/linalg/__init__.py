"""Linear algebra at a receiver's sizes: products, the Hadamard transform and inverses."""

__all__: list[str] = []
