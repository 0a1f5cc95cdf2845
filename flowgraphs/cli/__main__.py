"""`python -m flowgraphs.cli` is `urasdr`."""

from flowgraphs.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
