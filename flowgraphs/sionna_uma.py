"""Draws 3GPP's urban macrocell with Sionna, and sweeps on it: `python -m flowgraphs.sionna_uma`.

It needs Sionna 2.2, which urasdr does not install: `pip install sionna-no-rt`.
"""

import sys

import numpy as np

from flowgraphs import cli

CARRIER = 868e6  # Hz
SWEEP = "sweep --channel-paths uma.npz --symbol-rate 500k --power-control --users 100 --ebn0 -11,-10,-9"


def draw(file: str, drops: int = 20, users: int = 50) -> None:
    """Save the uplink paths from users dropped in a sector to a panel of 5 × 5 cross-polarised pairs."""
    from sionna.phy import config
    from sionna.phy.channel import gen_single_sector_topology
    from sionna.phy.channel.tr38901 import PanelArray, UMa

    config.seed = 1
    model = UMa(
        carrier_frequency=CARRIER,
        o2i_model="low",
        ut_array=PanelArray(1, 1, "single", "V", "omni", CARRIER),
        bs_array=PanelArray(5, 5, "dual", "cross", "38.901", CARRIER),
        direction="uplink",
        enable_pathloss=False,
        enable_shadow_fading=False,
    )
    model.set_topology(*gen_single_sector_topology(drops, users, "uma"))
    a, tau = model(num_time_samples=1, sampling_frequency=1.0)
    np.savez(file, a=a.cpu().numpy(), tau=tau.cpu().numpy())


if __name__ == "__main__":
    draw("uma.npz")
    sys.exit(cli.main([*SWEEP.split(), *sys.argv[1:]]))
