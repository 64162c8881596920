"""The snapshots' kernels against their twins on random shapes, and against the textbook."""

from contextlib import suppress

import numpy as np
import pytest

from beamscore.method.kernels.snapshot_beams import (
    projected,
    ramped_dft,
    ramped_idft,
    strongest_wave,
)
from beamscore.method.kernels.snapshot_sums import (
    antenna_sums,
    beam_gram,
    beam_sums,
    mean_below,
    rising_eigenvalues,
)
from beamscore.method.kernels.snapshot_views import CENTRING, mix_views, view_features
from tests.support import db, gaussian
from tests.twins import assert_matches_twin, assert_refuses_bad_arrays, variants

DRAWN = np.random.default_rng(19).integers(1, (4, 70, 40), (12, 3)).tolist()
SHAPES = [(1, 1, 1), (2, 64, 16), (2, 64, 1), (1, 1, 9), (1, 251, 2), (1, 256, 64), *DRAWN]


def single(rng, *shape):
    return rng.standard_normal(shape, np.float32)


def calls(rng, count, rows, columns):
    """Each kernel with arguments, and the (argument, axis) that nothing else fixes."""
    z = gaussian(rng, count, rows, columns)
    matrix, x = gaussian(rng, columns, rng.integers(1, 40)), single(rng, count, 2, rows, columns)
    x *= np.exp(2 * single(rng, *x.shape))
    bins, whole = 20 * single(rng, count, 2), [(0, axis) for axis in range(4)]
    told = x, rng.uniform(0.01, 10, count), single(rng, 2, 5, 3), CENTRING
    views, features = view_features(*told)
    logits = 30 * single(rng, count, 4, *features.shape[2:])
    ordered = np.sort(rng.exponential(size=(count, rows)) ** 2)
    for precision in (np.complex64, np.complex128):
        yield projected, (z.astype(precision), matrix.astype(precision)), [(0, 0), (0, 1), (1, 1)]
        yield antenna_sums, (z.astype(precision),), whole
        yield antenna_sums, (z.round().astype(precision),), whole
    z = z.astype(np.complex64)
    yield strongest_wave, (z, 14, 0.02), whole
    yield ramped_dft, (z, bins), [(0, 1), (0, 2)]
    yield ramped_idft, (x, bins), [(0, 2), (0, 3)]
    yield view_features, told, [(0, 2), (0, 3)]
    yield mix_views, (views, features, logits), [(0, 3), (0, 4)]
    yield beam_sums, (x,), [(0, 0), (0, 2), (0, 3)]
    yield beam_gram, (x,), [(0, 0), (0, 2), (0, 3)]
    yield rising_eigenvalues, (z.conj().mT @ z,), [(0, 0)]
    yield mean_below, (ordered, 1.4, 0.9, 1 + rows // 8), whole


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_every_variant_agrees_with_the_twins(rng, shape):
    for kernel, arguments, _ in calls(rng, *shape):
        assert_matches_twin(kernel, *arguments, within_db=-80)


def test_wrong_arrays_are_refused(rng):
    for kernel, arguments, free in calls(rng, 2, 8, 5):
        assert_refuses_bad_arrays(kernel, *arguments, free=free)


@pytest.mark.parametrize("value", [0, np.nan, np.inf, 3e38])
def test_no_value_leads_a_kernel_out_of_bounds(rng, value):
    for kernel, arguments, _ in calls(rng, 2, 8, 5):
        for variant in variants(kernel).values():
            variant(*(np.full_like(a, value) if np.ndim(a) else a for a in arguments))


def test_no_empty_axis_leads_a_kernel_out_of_bounds(rng):
    for kernel, arguments, _ in calls(rng, 3, 7, 6):
        for variant in variants(kernel).values():
            for gone in (3, 7, 6):
                emptied = [
                    a[tuple(slice(0 if n == gone else n) for n in a.shape)] if np.ndim(a) else a
                    for a in arguments
                ]
                with suppress(ValueError):
                    variant(*emptied)


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_the_ramped_dft_is_numpys_fft_moved_by_whole_bins(rng, shape):
    z = gaussian(rng, *shape).astype(np.complex64)
    planes = ramped_dft(z, np.tile(np.float32([3, -2]), (len(z), 1)))
    expected = np.roll(np.fft.fft2(z, norm="ortho"), (-3, 2), (1, 2))
    assert db(planes[:, 0] + 1j * planes[:, 1] + 1e-9, expected) < -80


def test_the_strongest_wave_is_found_between_bins(rng):
    bins = rng.uniform(1, 11, (20, 2))
    down, across = (
        np.exp(2j * np.pi / n * bins[:, [i]] * np.arange(n)) for i, n in enumerate((24, 13))
    )
    z = (down[:, :, None] * across[:, None]).astype(np.complex64)
    np.testing.assert_allclose(strongest_wave(z, 14, 0.02), bins - (12, 6), atol=0.011)


def test_small_eigenvalues_are_found_beside_large_and_equal_ones(rng):
    values = np.array([0, 0, 1e-3, 1e-3, 1, 1, 1, 5, 300])
    turn = np.linalg.qr(gaussian(rng, 9, 9))[0]
    matrices = np.stack([np.diag(values), turn * values @ turn.conj().T]).astype(np.complex64)
    np.testing.assert_allclose(rising_eigenvalues(matrices), [values, values], atol=3e-5)
