import copy
import pickle
import warnings

import numpy as np
import pytest
import torch
from sionna.phy import config, ofdm

from beamscore import InputError
from beamscore.sionna import ChannelEstimator, EstimateWarning
from tests import grids
from tests.support import db


@pytest.fixture(scope="module")
def link():
    """Two receivers, and two transmitters of two streams each, with guards and a DC null."""
    config.seed, rng = 0, np.random.default_rng(0)
    grid = ofdm.ResourceGrid(
        6, 108, 30e3, 2, 2, 0, (5, 6), True, "kronecker", pilot_ofdm_symbol_indices=[1, 4]
    )
    data = torch.ones(1, 2, 2, grid.num_data_symbols, dtype=torch.complex64)
    x = ofdm.ResourceGridMapper(grid)(data).numpy().reshape(4, 6, 108)
    h = np.array([grids.channel(rng, 4, x.shape, *grids.paths(rng)) for _ in range(6)])
    y = torch.from_numpy(grids.receive(rng, h, x, 0.1)).unflatten(0, (3, 2))
    return grid, y, h.reshape(3, 2, 4, 2, 2, 6, 108)[..., grid.effective_subcarrier_ind]


def test_it_has_sionnas_shapes_and_beats_its_least_squares(link):
    grid, y, h = link
    theirs = ofdm.LSChannelEstimator(grid, "lin")(y, torch.tensor(0.1))[0]
    h_hat, err_var = ChannelEstimator(grid)(y, torch.tensor(0.1))
    assert (h_hat.shape, err_var.shape, h_hat.dtype) == (theirs.shape, theirs.shape, theirs.dtype)
    assert db(h_hat.numpy(), h) < db(theirs.numpy(), h) - 4
    assert err_var.mean() == pytest.approx(np.mean(np.abs(h_hat.numpy() - h) ** 2), rel=0.5)


@pytest.mark.parametrize("shape", [(), (3,), (3, 2), (3, 2, 4), (1, 1, 4), (3, 1, 1, 1, 1)])
def test_no_in_each_shape_here_and_over_http(link, server, shape):
    grid, y, _ = link
    expected = ChannelEstimator(grid)(y, 0.1)[0]
    no = torch.full(shape, 0.1) + 1e-7 * torch.rand(shape)
    for url in (None, server.url):
        block = ChannelEstimator(grid, url, precision="double")
        h_hat, err_var = block(y, no)
        assert (h_hat.dtype, err_var.dtype) == (torch.complex128, torch.float64)
        np.testing.assert_allclose(h_hat.numpy(), expected.numpy(), atol=2e-3)


def test_mistakes_and_warnings_reach_the_caller(link):
    grid, y, _ = link
    with pytest.raises(InputError, match="with the guard carriers"):
        ChannelEstimator(grid)(y[..., :96], 0.1)
    with pytest.raises(InputError, match="no is 2x3"):
        ChannelEstimator(grid)(y, torch.ones(2, 3))
    with pytest.raises(InputError, match="no is 3x2x4x6"):
        ChannelEstimator(grid)(y, torch.ones(3, 2, 4, 6))
    with pytest.warns(UserWarning, match="noise_lower"):
        ChannelEstimator(grid)(y, 1.0)


def test_a_block_shows_each_code_once_in_a_class_that_can_be_filtered(link):
    grid, y, _ = link
    block = ChannelEstimator(grid)
    with pytest.warns(EstimateWarning) as caught:  # noqa: PT031
        for no in (1.0, 2.0, 0.01, 3.0, 0.02):
            block(y[:1], no)
        copy.deepcopy(block)(y[:1], 1.0)
    codes = [str(warning.message).split()[1] for warning in caught]
    assert (codes.count("noise_lower:"), codes.count("noise_higher:")) == (2, 1)
    with warnings.catch_warnings(action="ignore", category=EstimateWarning):
        ChannelEstimator(grid)(y[:1], 1.0)


def test_it_takes_the_arguments_of_sionnas_least_squares(link):
    grid, y, _ = link
    expected = ChannelEstimator(grid)(y[:1], 0.1)[0]
    for args, keywords in (
        (["lin"], {}),
        ([], {"interpolation_type": "lin_time_avg"}),
        ([], {"interpolator": ofdm.LinearInterpolator(grid.pilot_pattern)}),
        (["nn", None, "double", "cpu"], {}),
    ):
        theirs = ofdm.LSChannelEstimator(grid, *args, **keywords)(y[:1], torch.tensor(0.1))[0]
        ours = ChannelEstimator(grid, *args, **keywords)(y[:1], 0.1)[0]
        torch.testing.assert_close(ours, expected.to(theirs.dtype), atol=2e-3, rtol=0)
    with pytest.raises(InputError, match="'localhost:8000' is neither"):
        ChannelEstimator(grid, "localhost:8000")
    with pytest.warns(UserWarning, match=r"ignores the keywords \['modle'\]") as caught:
        ChannelEstimator(grid, modle="wideband")
    assert caught[0].filename == __file__


@pytest.mark.parametrize("remote", [False, True])
def test_copies_and_pickles_outlive_the_block(link, server, remote):
    grid, y, _ = link
    block = ChannelEstimator(grid, server.url if remote else None)
    expected = block(y[:1], 0.1)
    twins = copy.deepcopy(block), pickle.loads(pickle.dumps(block))
    del block
    for twin in twins:
        torch.testing.assert_close(twin(y[:1], 0.1), expected)


def test_it_compiles_to_one_graph_that_serves_every_block(link):
    def receive(block, y, no):
        return block(2 * y, no)

    grid, y, _ = link
    y, no = y[:2].clone().requires_grad_(), torch.tensor(0.4)
    compiled = torch.compile(receive, fullgraph=True, backend="aot_eager")
    first, second = ChannelEstimator(grid), ChannelEstimator(grid)
    expected = receive(first, y, no)
    torch.testing.assert_close(compiled(first, y, no), expected)
    receive(second, y, no)
    with torch.compiler.set_stance("fail_on_recompile"):
        for block in (first, second):
            with pytest.warns(EstimateWarning, match="noise_lower"):
                assert not compiled(block, y, 10 * no)[0].requires_grad
    # torch's own check that the operator declares the shapes, types and strides that it gives.
    pilots = ofdm.ResourceGridMapper(grid)(y.new_zeros(1, 2, 2, grid.num_data_symbols))[0]
    arguments = y.detach()[:1], pilots, None, first._number, 96
    torch.library.opcheck(
        torch.ops.beamscore.estimate_grid, arguments, test_utils="test_faketensor"
    )


def test_doppler_reaches_the_estimate():
    grid = ofdm.ResourceGrid(14, 24, 30e3, pilot_pattern="kronecker", pilot_ofdm_symbol_indices=[2])
    y = ofdm.ResourceGridMapper(grid)(torch.zeros(1, 1, 1, grid.num_data_symbols) + 0j)
    y += 0.001**0.5 * torch.randn(y.shape, dtype=y.dtype, generator=torch.manual_seed(0))
    err_var = ChannelEstimator(grid, doppler=0.01)(y, 0.001)[1]
    jakes = 1 - torch.special.bessel_j0(torch.tensor(2 * np.pi * 0.01 * 11)) ** 2
    assert err_var[..., 13, :].mean().item() == pytest.approx(jakes.item(), rel=0.5)
    with pytest.raises(InputError, match="cycles per symbol"):
        ChannelEstimator(grid, doppler=300)
