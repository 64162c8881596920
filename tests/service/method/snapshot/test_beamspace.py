import numpy as np
import pytest

from beamscore.method.snapshot.beamspace import BEAMSPACES, aligned, dft
from tests.support import gaussian


def test_dft_is_numpys(rng):
    z = gaussian(rng, 2, 12, 5).astype(np.complex64)
    np.testing.assert_allclose(dft(z).forward(z), np.fft.fft2(z, norm="ortho"), atol=1e-5)


@pytest.mark.parametrize("kind", BEAMSPACES)
@pytest.mark.parametrize("shape", [(1, 1), (64, 1), (1, 9), (7, 5), (4, 32)])
def test_transforms_are_unitary(rng, kind, shape):
    z = gaussian(rng, 3, *shape).astype(np.complex64)
    beamspace = BEAMSPACES[kind](z)
    forward, back = beamspace.forward, beamspace.back
    assert np.linalg.norm(forward(z)) == pytest.approx(np.linalg.norm(z), rel=1e-5)
    np.testing.assert_allclose(back(forward(z)), z, atol=1e-5)


def test_alignment_gathers_any_plane_wave_in_the_centre_bin(rng):
    rx, tx = (np.exp(2j * np.pi * rng.random((50, 1)) * np.arange(n)) for n in (64, 16))
    z = (rx[:, :, None] * tx[:, None]).astype(np.complex64)
    assert np.all(np.abs(aligned(z).forward(z)[:, 32, 8]) ** 2 > 0.999 * 1024)
