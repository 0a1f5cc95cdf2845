"""Finding users by their pilots: aligned ones by association, and others on a grid of offsets."""

__all__: list[str] = []
