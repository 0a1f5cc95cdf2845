"""Required Eb/N0 in dB by number of users, from other people's plots and data."""

from typing import NamedTuple


class Published(NamedTuple):
    name: str
    source: str
    points: dict[int, float]


_POSTER = "poster of Gkagkos et al., github.com/EngProjects/mMTC"

# 50 antennas, 3,200 samples, PUPE 0.05. Both are read off one plot.
FASURA = Published("FASURA", _POSTER, {100: -12.30, 300: -11.65, 500: -10.90, 800: -8.5})
AHMADI_DUMAN = Published("Ahmadi and Duman, 2022", _POSTER, {100: -11.35, 300: -10.80, 500: -9.80, 800: -6.0})

# One antenna, PUPE 0.1. It has one fade in a frame where MS-SRA has V, so the two are not like for like.
ALOHA = Published(
    "14-fold ALOHA, one fade a frame",
    "github.com/and-kirill/t_error_coded_cs",
    {100: 9.75, 200: 9.90, 300: 10.20, 500: 12.17},
)
