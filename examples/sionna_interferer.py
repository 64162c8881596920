"""Block errors of a coded uplink beside an interferer 10 dB over the noise.

Two users send 16-QAM to four antennas over TDL-A channels. One MMSE detector is given beamscore's
`h` and `noise_cov`, and then the true ones.
"""

import argparse

import numpy as np
import torch
from sionna.phy import channel, config, mapping, mimo, nr, utils
from sionna.phy.fec import ldpc

from beamscore import Estimator

ANTENNAS, USERS, SUBCARRIERS, SPACING, INTERFERENCE = 4, 2, 288, 30e3, 10.0
PILOT_SYMBOLS = [2, 7, 11]
DATA_SYMBOLS = [s for s in range(14) if s not in PILOT_SYMBOLS]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--slots", type=int, default=100, help="at each SNR")
    parser.add_argument("--snr-db", type=float, nargs="+", default=[4, 5, 6, 7, 8, 9, 10])
    args = parser.parse_args()
    config.seed = 0
    pusch = nr.PUSCHConfig(num_antenna_ports=USERS, num_layers=USERS)
    pusch.carrier.n_size_grid, pusch.dmrs.additional_position = SUBCARRIERS // 12, 2
    pilots = torch.from_numpy(np.moveaxis(pusch.dmrs_grid, 1, 2).astype(np.complex64))
    length = 4 * len(DATA_SYMBOLS) * SUBCARRIERS
    encoder = ldpc.LDPC5GEncoder(length // 2, length, num_bits_per_symbol=4)
    decoder = ldpc.LDPC5GDecoder(encoder, num_iter=12)
    mapper, demapper = mapping.Mapper("qam", 4), mapping.Demapper("maxlog", "qam", 4)
    tdl = channel.tr38901.TDL(
        "A", 300e-9, 3.5e9, min_speed=10, num_rx_ant=ANTENNAS, num_tx_ant=USERS
    )
    frequencies, estimator = channel.subcarrier_frequencies(SUBCARRIERS, SPACING), Estimator()

    def wrong_blocks(y: torch.Tensor, h: torch.Tensor, s: torch.Tensor, bits: torch.Tensor) -> int:
        y, h = y[:, DATA_SYMBOLS].flatten(1).T, h[:, :, DATA_SYMBOLS].flatten(2).permute(2, 0, 1)
        x, no = mimo.lmmse_equalizer(y, h, s.to(y.dtype).expand(len(y), -1, -1))
        return int((decoder(demapper(x.T, no.T)) != bits).any(-1).sum())

    errors = np.zeros((len(args.snr_db), 2), int)
    for _ in range(args.slots):
        bits, x = mapping.BinarySource()([USERS, length // 2]), pilots.clone()
        x[:, DATA_SYMBOLS] = mapper(encoder(bits)).reshape(USERS, -1, SUBCARRIERS)
        h = channel.cir_to_ofdm_channel(frequencies, *tdl(1, 14, 28e3), normalize=True)[0, 0, :, 0]
        beam = INTERFERENCE**0.5 * utils.complex_normal([ANTENNAS, 1])
        noise = utils.complex_normal([ANTENNAS, 14, SUBCARRIERS])
        noise += beam[..., None] * utils.complex_normal([14, SUBCARRIERS])
        for counts, snr_db in zip(errors, args.snr_db, strict=True):
            no = 10 ** (-snr_db / 10)
            y = (h * x).sum(1) + no**0.5 * noise
            result = estimator.estimate_grid(y, pilots, measure=True)
            ours = torch.from_numpy(result.h), torch.from_numpy(result.measurements["noise_cov"])
            true = h, no * (torch.eye(ANTENNAS) + beam @ beam.mH)
            counts += np.array([wrong_blocks(y, h, s, bits) for h, s in (ours, true)])
    print(f"errors in {args.slots * USERS} blocks\n{'SNR dB':>8}{'beamscore':>11}{'true':>6}")
    for snr_db, (ours, true) in zip(args.snr_db, errors, strict=True):
        print(f"{snr_db:8g}{ours:11}{true:6}")


if __name__ == "__main__":
    main()
