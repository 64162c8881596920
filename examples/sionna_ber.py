"""Bit error rate of an uplink in Sionna, with channel estimates from a running beamscore.

Four 16-QAM streams cross a TR 38.901 CDL-C channel to 64 antennas, and an LMMSE detector takes
each estimate's error as further noise. No shipped model was trained on CDL channels.
"""

import argparse
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from sionna.phy import config, mapping, mimo, utils
from sionna.phy.channel import tr38901

import beamscore

N_RX, N_TX, BITS_PER_SYMBOL, SYMBOLS = 64, 4, 4, 16
CARRIER = 6e9
SNRS_DB = range(-10, 11, 2)


def draw_channels(count: int) -> torch.Tensor:
    """[count, N_RX, N_TX] on one subcarrier, at unit mean power."""
    station = tr38901.PanelArray(1, N_RX, "single", "V", "38.901", CARRIER)
    terminal = tr38901.PanelArray(1, N_TX, "single", "V", "omni", CARRIER)
    model = tr38901.CDL("C", 300e-9, CARRIER, terminal, station, "uplink")
    h = torch.cat([model(1, 1, 1.0)[0].sum(-2).reshape(1, N_RX, N_TX) for _ in range(count)])
    return h / h.abs().square().mean().sqrt()


def error_rates(client: beamscore.Client, h: torch.Tensor, noise_var: float) -> dict[str, float]:
    pilots = torch.fft.fft(torch.eye(N_TX), norm="ortho").to(h.device)
    y = h @ pilots + utils.complex_normal(h.shape, noise_var)
    result = client.estimate(y.cpu().numpy(), pilots.cpu().numpy(), noise_var)
    estimates = {
        "least squares": (y @ pilots.mH, noise_var),
        "beamscore": (result.h, result.err_var),
        "true channel": (h, 0.0),
    }

    bits = mapping.BinarySource()([len(h), SYMBOLS, N_TX, BITS_PER_SYMBOL])
    x = mapping.Mapper("qam", BITS_PER_SYMBOL)(bits)
    received = (h[:, None] @ x)[..., 0] + utils.complex_normal([len(h), SYMBOLS, N_RX], noise_var)
    detector = mimo.LinearDetector("lmmse", "bit", "maxlog", "qam", BITS_PER_SYMBOL, hard_out=True)
    rates = {}
    for name, (h_hat, err_var) in estimates.items():
        # Each of the N_TX unit-power streams adds err_var to the noise at every antenna.
        variance = np.reshape(noise_var + N_TX * np.asarray(err_var), (-1, 1, 1, 1))
        covariance = torch.as_tensor(variance * np.eye(N_RX)).to(h)
        decided = detector(received, torch.as_tensor(h_hat).to(h)[:, None], covariance)
        rates[name] = float(utils.compute_ber(bits, decided))
    return rates


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--url", default="http://127.0.0.1:8000")
    parser.add_argument("--channels", type=int, default=1000)
    parser.add_argument("-o", "--output", type=Path, default=Path("ber.png"))
    args = parser.parse_args()
    config.seed = 0
    h = draw_channels(args.channels)
    with beamscore.Client(args.url) as client:
        rows = [error_rates(client, h, 10 ** (-snr_db / 10)) for snr_db in SNRS_DB]
    figure = Figure((7, 4.6), layout="constrained")
    axes = figure.subplots()
    for name, marker in zip(rows[0], "so^", strict=True):
        rates = [row[name] for row in rows]
        print(f"{name:14}", *(f"{rate:.1e}" for rate in rates))
        axes.semilogy(SNRS_DB, [rate or np.nan for rate in rates], marker + "-", label=name)
    axes.set(xlabel="SNR per antenna and stream [dB]", ylabel="uncoded bit error rate")
    axes.set_title(f"{N_TX} streams of 16-QAM to {N_RX} antennas, CDL-C")
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(args.output, dpi=110)


if __name__ == "__main__":
    main()
