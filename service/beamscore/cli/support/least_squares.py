"""The textbook estimator for grids: least squares at the pilots, and linear interpolation."""

from collections.abc import Callable

import numpy as np

from beamscore.method.ndarrays import Complex, Integer, Real

Step = Callable[[Complex], Complex]


def interpolated(y: Complex, pilots: Complex) -> Complex:
    """h [..., n_rx, n_tx, n_sym, n_sc] from y [..., n_rx, n_sym, n_sc].

    Ports that share elements are parted over the fewest neighbouring subcarriers that can do it.
    """
    return planned(pilots)(y)


def planned(pilots: Complex) -> Step:
    """`interpolated`, with all that depends on the pilots alone done beforehand."""
    ports = []
    for t, port in enumerate(pilots):
        symbols = np.flatnonzero(port.any(1))
        bursts = np.split(symbols, 1 + np.flatnonzero(np.diff(symbols) > 1))
        times = np.array([burst.mean() for burst in bursts])
        ports.append(([_in_burst(pilots, t, b) for b in bursts], _linear(times, len(port), -2)))

    def estimate(y: Complex) -> Complex:
        h = np.empty((*y.shape[:-2], *pilots.shape), np.complex64)
        elements = y.reshape(*y.shape[:-2], -1)
        for t, (rows, in_time) in enumerate(ports):
            h[..., t, :, :] = in_time(np.stack([row(elements) for row in rows], -2))
        return h

    return estimate


def _in_burst(pilots: Complex, port: int, symbols: Integer) -> Step:
    """From y's elements in one row, the port's channel on every subcarrier."""
    pilots, n_sc = pilots[:, symbols], pilots.shape[2]
    used = np.flatnonzero(pilots[port].any(0))
    sharing = np.flatnonzero((pilots * pilots[port]).any((1, 2)))
    for size in range(1, len(used) + 1):
        groups = used[: len(used) // size * size].reshape(-1, size)
        sent = (
            pilots[sharing][..., groups]
            .transpose(2, 0, 1, 3)
            .reshape(len(groups), len(sharing), -1)
        )
        if np.linalg.matrix_rank(sent, rtol=0.1).min() == len(sharing):
            break
    inverse = np.linalg.pinv(sent)[..., sharing.searchsorted(port)].T.copy()
    places = (n_sc * symbols[:, None, None] + groups.T).reshape(inverse.shape)
    across = _linear(groups.mean(1), n_sc, -1)
    return lambda elements: across((elements.take(places, -1) * inverse).sum(-2))


def _linear(places: Real, count: int, axis: int) -> Step:
    """Along axis −1 or −2, and constant beyond the ends. A single row is left to broadcast."""
    if len(places) == 1 and axis == -2:
        return lambda values: values
    index = np.interp(np.arange(count), places, np.arange(len(places)))
    lower, weight = index.astype(int), (index % 1).astype(np.complex64).reshape(-1, *[1] * ~axis)
    upper, rest = np.minimum(lower + 1, len(places) - 1), 1 - weight
    return lambda values: values.take(lower, axis) * rest + values.take(upper, axis) * weight
