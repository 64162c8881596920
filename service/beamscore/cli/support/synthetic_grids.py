"""Resource grids of known channels, for the demo, the benchmarks and the evaluation."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from beamscore.method.ndarrays import Complex, Real, complex_noise

SPACING_HZ, SYMBOL_S = 30e3, 0.5e-3 / 14
# Two channels each of `beamscore-train simulate --paths --count 2 --carrier-ghz 3.5 --rotate`, with
# `--seed 1001 --tx 4`, and with `--seed 1002 --rx 4x8x2 --tx 1x2x2 --no-los`.
_PATHS = Path(__file__).with_name("paths.npz")


class Case(NamedTuple):
    """Urban-macro channels under 5G's type-1 pilots."""

    line_of_sight: bool  # On a linear array; otherwise on a planar one.
    n_rx: int
    n_tx: int
    resource_blocks: int
    symbols: tuple[int, ...] = (0,)
    n_sym: int = 1
    doppler_hz: float = 0

    def draw(self, noise_var: float, rng: np.random.Generator) -> tuple[Complex, Complex, Complex]:
        """The bundled channels h [count, n_rx, n_tx, n_sym, n_sc], the pilots, and y."""
        with np.load(_PATHS) as file:
            half = slice(2) if self.line_of_sight else slice(2, 4)
            gain, delay = file["gain"][half], file["delay"][half]
        # A small planar array is a row of the panel. Past 64 antennas, the panel is repeated.
        antennas = np.arange(self.n_rx) * (4 if self.n_rx <= 8 and not self.line_of_sight else 1)
        gain = gain[:, antennas % 64, : self.n_tx]
        pilots = comb(self.n_tx, 12 * self.resource_blocks, self.symbols, self.n_sym)
        shift = self.doppler_hz * SYMBOL_S * np.cos(rng.uniform(0, 2 * np.pi, delay.shape))
        h = responses(gain, delay * SPACING_HZ, shift, pilots.shape[1:])
        return h, pilots, observe(h, pilots, noise_var, rng)


CASES = {
    "small_4x2": Case(False, 4, 2, 52),
    "los_64x4": Case(True, 64, 4, 52),
    "carrier": Case(False, 64, 4, 273),
    "slot_moving": Case(False, 16, 2, 24, (2, 11), 14, 300),
}


def lte_72(count: int, noise_var: float, rng: np.random.Generator) -> tuple[Complex, ...]:
    """As `Case.draw`, for one antenna under LTE's reference signal: 48 pilots on 72 × 14.

    Each channel has twelve moving paths, whose power falls by 15 dB over 0.04 of a symbol.
    """
    pilots = np.zeros((1, 14, 72), np.complex64)
    pilots[0, (0, 7), ::6] = pilots[0, (4, 11), 3::6] = 1
    pilots *= np.random.default_rng(0).choice([1, 1j, -1, -1j], pilots.shape)
    lateness = rng.random((count, 12)) * (np.arange(12) > 0)
    gain = complex_noise((count, 1, 1, 12), rng) * 10 ** (-0.75 * lateness[:, None, None])
    shift = 0.005 * np.cos(rng.uniform(0, 2 * np.pi, lateness.shape))
    h = responses(gain.astype(np.complex64), 0.04 * lateness, shift, pilots.shape[1:])
    return h, pilots, observe(h, pilots, noise_var, rng)


def comb(n_tx: int, n_sc: int, symbols: tuple[int, ...] = (0,), n_sym: int = 1) -> Complex:
    """As 5G's type-1 DMRS: two combs of two ports, with more cyclic shifts for more ports."""
    port, subcarrier = np.arange(n_tx)[:, None], np.arange(n_sc)
    shifts = max(2, -(-n_tx // 2))
    turns = port * (subcarrier // 2) / shifts
    pilots = np.zeros((n_tx, n_sym, n_sc), np.complex64)
    pilots[:, symbols] = ((subcarrier % 2 == port // shifts) * np.exp(2j * np.pi * turns))[:, None]
    scrambling = np.random.default_rng(0).choice([1, 1j, -1, -1j], (n_sym, n_sc))
    pilots *= scrambling
    return pilots


def responses(gain: Complex, delay: Real, shift: Real, shape: tuple[int, ...]) -> Complex:
    """Channels at unit power from gains [count, n_rx, n_tx, paths].

    Delays and shifts [count, paths] are in cycles per subcarrier and per symbol.
    """
    in_time = np.exp(2j * np.pi * shift[..., None, None] * np.arange(shape[0])[:, None])
    waves = in_time * np.exp(-2j * np.pi * delay[..., None, None] * np.arange(shape[1]))
    gain = gain / np.sqrt(np.mean(np.abs(gain) ** 2, (1, 2, 3), keepdims=True) * gain.shape[3])
    flat = waves.reshape(len(waves), 1, -1, shape[0] * shape[1]).astype(np.complex64)
    h: Complex = (gain @ flat).reshape(*gain.shape[:3], *shape)
    return h


def observe(h: Complex, pilots: Complex, noise_var: float, rng: np.random.Generator) -> Complex:
    y = (h * pilots).sum(-3)
    noisy: Complex = y + np.float32(noise_var**0.5) * complex_noise(y.shape, rng)
    return noisy
