import numpy as np
import pytest

from beamscore import InputError
from beamscore_training import channels, simulate
from beamscore_training.simulate import Simulation
from tests.support import gaussian, mat_bytes, npy_bytes, written


@pytest.fixture
def load(tmp_path):
    def from_bytes(data, **options):
        (tmp_path / "h").write_bytes(data)
        return channels.load(tmp_path / "h", **options)

    return from_bytes


def test_every_format_gives_the_same_channels(load, rng, capsys):
    h = gaussian(rng, 300, 4, 2) * 1e-25
    blocked = np.insert(h, [0, 7], 0, axis=0)
    for data in (
        npy_bytes(blocked.astype(">c16")),
        written(np.savez, H=blocked, carrier=6e9),
        mat_bytes(H_all=np.moveaxis(blocked, 0, 2)),
    ):
        np.testing.assert_array_equal(load(data), h)
        assert "dropped 2 all-zero samples of 302" in capsys.readouterr().err
    for dtype in (complex, np.complex64):
        power = np.mean(np.abs(channels.unit_power(h.astype(dtype))) ** 2, (1, 2))
        np.testing.assert_allclose(power, 1, rtol=1e-5)


def test_what_is_ambiguous_is_asked_for(load, rng):
    h = gaussian(rng, 8, 4, 100)
    with pytest.raises(InputError, match=r"8x4x100.*ambiguous.*--axes"):
        load(npy_bytes(h))
    np.testing.assert_array_equal(load(npy_bytes(h), axes="tx,rx,samples"), h.T)
    with pytest.raises(InputError, match=r"'a' \(8x4x100\), 'b'.*--variable"):
        load(mat_bytes(a=h, b=h))
    assert load(mat_bytes(a=h, b=h[0]), variable="b", axes="rx,samples").shape == (100, 4, 1)


@pytest.mark.parametrize(
    ("value", "message"), [(np.nan * 1j, "sample 0"), (0j, "is zero"), (1.0, "complex")]
)
def test_unusable_channels_are_named(load, value, message):
    with pytest.raises(InputError, match=message):
        load(npy_bytes(np.full((300, 2, 2), value)))


def test_simulation_is_seeded_cached_and_follows_line_of_sight(tmp_path, monkeypatch):
    def rank_one_share(h):
        energy = np.linalg.svd(h, compute_uv=False) ** 2
        return np.mean(energy[:, 0] / energy.sum(1))

    spec = Simulation(rx="16", tx="8", count=30)
    h = np.load(simulate.cached(spec, tmp_path))
    np.testing.assert_array_equal(simulate.simulate(spec), h)
    blocked = simulate.simulate(spec.model_copy(update={"los": False}))
    assert rank_one_share(h) > 0.8 > 0.6 > rank_one_share(blocked)
    monkeypatch.setattr(simulate, "simulate", lambda _: pytest.fail("simulated twice"))
    assert simulate.cached(spec, tmp_path).exists()
