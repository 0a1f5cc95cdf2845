"""The paper's orders of complexity: multiplications in one iteration over a frame, constants left out."""

from txsim.waveform import Waveform

IISD_ITERATIONS = 4  # T_I, which the paper leaves open


def multiplications(
    waveform: Waveform, users: int, antennas: int, iisd_iterations: int = IISD_ITERATIONS
) -> float:
    """The count for the paper's receiver, on any of the five schemes."""
    branches, stages, length = antennas * waveform.repeats, waveform.pilot_stages, waveform.slot_length
    slot_users = users / waveform.slots
    detection = waveform.pilot_length**2 * branches * stages * waveform.slots
    cancellation = length * users * (branches + slot_users)
    if waveform.encode_pilot_bits:
        decoding = users * branches * stages * (waveform.data_length + slot_users)
    else:
        decoding = (length**2 + branches**2 + branches * length) * iisd_iterations * stages * users
    return float(detection + max(decoding, cancellation))


def fasura_multiplications(users: int, antennas: int) -> float:
    """The count for FASURA, with the settings that the paper compares against."""
    pilot_length, spreading, data_length, pilot_bits = 896, 9, 256, 16
    length = pilot_length + spreading * data_length
    return float(antennas * length * 2**pilot_bits + users * (length * antennas + length**2))
