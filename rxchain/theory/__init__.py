"""The paper's analysis of MS-MRA under its own receiver, and its counts of multiplications."""

from rxchain.theory.collisions import collision_counts, collision_probabilities
from rxchain.theory.complexity import fasura_multiplications, multiplications
from rxchain.theory.detection import detection_probability
from rxchain.theory.pupe import Analysis, NotCoveredError
from rxchain.theory.sinr import decoding_error, gain_moment, mrc_sinr

__all__ = [
    "Analysis",
    "NotCoveredError",
    "collision_counts",
    "collision_probabilities",
    "decoding_error",
    "detection_probability",
    "fasura_multiplications",
    "gain_moment",
    "mrc_sinr",
    "multiplications",
]
