"""LLRs that part two users who chose the same pilots.

The pilots give the sum of their channels. The difference shows in the data's covariance, but not its phase,
so several are tried.
"""

import numpy as np

from rxchain.joint.constants import LANCZOS_STEPS, MOST_SPIKES, SPIKE_ABOVE, SPLIT_PHASES
from rxchain.joint.covariance import Inverse, inverse_covariance, measured_covariance, solve
from rxchain.joint.model import SignalModel, combined_bits
from rxchain.joint.state import JointState
from rxchain.linalg.products import ADD, CONJUGATE_LEFT, PLAIN, times, times_into
from rxchain.linalg.tridiagonal import eigenvectors_above
from rxchain.linalg.vectors import inner, mix, turn_row
from txsim._support.arrays import Complexes, RealRows
from txsim._support.compiled import linked


def split(model: SignalModel, state: JointState, unknown: Complexes) -> None:
    """Set the variants of each of the `split_owners`, or none if the covariance shows no difference."""
    users, directions = state.candidates, _differences(state, model.symbol_spaced(unknown))
    for index, same in enumerate(state.split_owners[:, None].repeat(len(directions), 1)):
        _add_at_each_phase(
            state, index, model.llrs(directions, unknown, users.groups[same], users.offsets[same])
        )


@linked
def split_despread(state: JointState, unknown: Complexes) -> None:
    """`split` for synchronous users in one group, to whom a direction gives the same bits."""
    differences = combined_bits(_differences(state, unknown), unknown)
    for index in range(len(state.split_owners)):
        _add_at_each_phase(state, index, differences)


@linked
def _differences(state: JointState, symbols: Complexes) -> Complexes:
    """Their combiners. It makes room for the variants."""
    free = len(symbols) * (1 - state.own_leverage)
    inverse = inverse_covariance(state.refined, state.variances, state.data_noise, state.noise_power)
    measured = measured_covariance(symbols, free) if state.covariance is None else state.covariance
    directions = unexplained_directions(inverse, measured, free * (1 - state.leverage))
    owners = state.split_owners = state.split_owners[: len(state.split_owners) if len(directions) else 0]
    state.split_llrs = np.empty(
        (len(owners), SPLIT_PHASES * len(directions), state.llrs.shape[1]), np.float32
    )
    return directions


@linked
def _add_at_each_phase(state: JointState, index: int, differences: RealRows) -> None:
    """To the LLRs of one of the owners. Both are scaled to unit length first."""
    variants, own = state.split_llrs[index], state.llrs[state.split_owners[index]]
    turned, scale = np.empty(len(own) // 2, np.complex64), 1 / np.sqrt(inner(own, own) + 1e-36)
    for variant in range(len(variants)):
        angle = 2 * np.pi * variant / SPLIT_PHASES
        turn_row(turned, complex(np.cos(angle), np.sin(angle)), differences[variant // SPLIT_PHASES])
        mix(variants[variant], scale, own, 1 / np.sqrt(inner(turned, turned) + 1e-36), turned)


@linked
def unexplained_directions(inverse: Inverse, measured: Complexes, dimensions: float) -> Complexes:
    """Combiners (spikes, M) for the directions in which S exceeds C by more than sampling noise can.

    They solve w·S = λ·w·C. Lanczos's method builds rows Q with Q·C·Qᴴ = I, for which Q·S·Qᴴ is tridiagonal.
    """
    size, steps = len(measured), min(len(measured), LANCZOS_STEPS)
    basis, images = np.empty((steps, size), np.complex64), np.empty((steps, size), np.complex64)  # Q and Q·C
    diagonal, beside = np.empty(steps, np.float32), np.empty(steps, np.float32)
    image = np.empty((1, size), np.complex64)
    for index in range(size):
        image[0, index] = complex(np.cos(index**2), np.sin(index**2))  # a start like no array's response
    for step in range(steps):
        overlaps = times(basis[:step], image.T, CONJUGATE_LEFT, 1.0)
        times_into(image, overlaps.T, images[:step], ADD, -1.0)
        row = solve(inverse, image, PLAIN, 1.0)
        beside[step] = np.sqrt(max(inner(row, image), 1e-36))
        mix(basis[step], 1 / beside[step], row, 0, row)
        mix(images[step], 1 / beside[step], image, 0, image)
        image = times(basis[step : step + 1], measured, PLAIN, 1.0)
        diagonal[step], beside[0] = inner(image, basis[step]), 0
        # This leaves only what rounding has added for the next step to take out.
        mix(image, 1, image, -diagonal[step], images[step])
        mix(image, 1, image, -beside[step], images[max(step - 1, 0)])
    marchenko_pastur_edge = (1 + np.sqrt(size / dimensions)) ** 2
    vectors = eigenvectors_above(diagonal, beside, SPIKE_ABOVE * marchenko_pastur_edge, MOST_SPIKES)
    directions = np.zeros((len(vectors), size), np.complex64)
    for spike in range(len(vectors)):
        for step in range(steps):
            mix(directions[spike], 1, directions[spike], vectors[spike, step], basis[step])
    return directions
