import numpy as np
import pytest
import torch

from beamscore import InputError
from beamscore_training import batches, fit, networks
from beamscore_training.batches import Pool
from beamscore_training.channels import unit_power
from beamscore_training.checkpoint import Checkpoint
from beamscore_training.loss import loss
from beamscore_training.processes import Processes
from beamscore_training.recipe import Recipe, read_fields
from tests.support import ROOT, gaussian

CPU = Processes(torch.device("cpu"))


def recipe(network="paper", augment=(), **optimiser):
    optimiser = {"steps": 6, "validate_every": 2, "batch_size": 4} | optimiser
    return Recipe(
        network=network, optimiser=optimiser, augment=dict(augment), sources=[{"file": "h"}]
    )


@pytest.fixture
def pools(small_set):
    return [Pool(unit_power(small_set))]


@pytest.mark.parametrize("network", ["default", "paper"])
def test_a_killed_run_resumes_to_the_same_weights(tmp_path, pools, monkeypatch, network):
    plan = recipe(network, restarts=2)
    whole = fit.fit(plan, pools, tmp_path / "whole.pt", CPU)
    save = Checkpoint.save

    def save_and_die(self, path):
        save(self, path)
        raise KeyboardInterrupt

    monkeypatch.setattr(Checkpoint, "save", save_and_die)
    for _ in range(6):
        with pytest.raises(KeyboardInterrupt):
            fit.fit(plan, pools, tmp_path / "killed.pt", CPU)
    resumed = fit.fit(plan, pools, tmp_path / "killed.pt", CPU)
    assert resumed.history == whole.history
    torch.testing.assert_close(resumed.best_weights, whole.best_weights, rtol=0, atol=0)
    assert whole.best == min(whole.history, key=lambda entry: entry["validation_loss"])
    assert len({entry["validation_loss"] for entry in whole.history}) == 6


def test_a_plateau_slows_the_run_and_then_stops_it(tmp_path, pools, monkeypatch):
    slowdowns, rate = [], fit._learning_rate
    monkeypatch.setattr(fit, "_validate", lambda *_: 1.0)
    monkeypatch.setattr(
        fit, "_learning_rate", lambda o, s: slowdowns.append(s.slowdown) or rate(o, s)
    )
    fit.fit(
        recipe(steps=50, validate_every=1, patience=2, stop_after=5), pools, tmp_path / "a", CPU
    )
    assert slowdowns == [1, 1, 1, 0.5, 0.5, 0.25]


def test_another_runs_checkpoint_is_left_alone(tmp_path, pools):
    fit.fit(recipe(steps=1), pools, tmp_path / "a.pt", CPU)
    before = (tmp_path / "a.pt").read_bytes()
    for plan, data in ((recipe(steps=2), pools), (recipe(steps=1), [Pool(-pools[0].channels)])):
        with pytest.raises(InputError, match="other options or channels"):
            fit.fit(plan, data, tmp_path / "a.pt", CPU)
    assert (tmp_path / "a.pt").read_bytes() == before


def test_checkpoints_of_other_kinds_are_refused(tmp_path):
    torch.save({"format_version": 4}, tmp_path / "newer.pt")
    for path, message in (
        (tmp_path / "newer.pt", "version 4"),
        (ROOT / "README.md", "not a checkpoint"),
    ):
        with pytest.raises(InputError, match=message):
            Checkpoint.load(path)


@pytest.mark.parametrize("beamspace", ["dft", "aligned"])
def test_a_batch_is_unit_power_channels_plus_the_noise_to_predict(pools, rng, beamspace):
    shares = dict.fromkeys(("scatter", "crop", "miscalibrate", "rayleigh"), 0.5)
    for _ in range(20):
        x, _, eps, sigma = batches.draw(pools, recipe(augment=shares), beamspace, rng)
        h = x - sigma[:, None, None, None] * eps
        np.testing.assert_allclose(h.square().sum(1).mean((1, 2)), 1, rtol=1e-3)


def test_the_loss_of_the_exact_gaussian_score_is_the_wiener_error(rng):
    batch = batches.draw(
        [Pool(gaussian(rng, 64, 32, 32).astype("F"))], recipe(batch_size=64), "dft", rng
    )
    sigma = batch.sigma[:, None, None, None]
    value = loss(lambda x, k: (x * sigma / (1 + sigma**2),), batch, emphasis=0)
    assert value.item() == pytest.approx((1 / (1 + sigma**2)).mean().item(), rel=0.02)


def test_a_checkpoint_of_format_1_still_opens_and_denoises(channels, rng):
    run = Checkpoint.load(ROOT / "tests/data/checkpoint-1.pt")
    network = networks.build(run.recipe, run.best_weights)
    batch = batches.draw([Pool(channels)], recipe(batch_size=64), network.beamspace, rng)
    assert run.best in run.history
    assert loss(network, batch, emphasis=0) < 0.6  # Predicting no noise at all gives 1.


def test_a_recipe_states_only_what_differs(tmp_path):
    (tmp_path / "base").mkdir()
    base = '[optimiser]\nsteps = 5\nseed = 2\n[[sources]]\nfile = "h.npy"'
    (tmp_path / "base/a.toml").write_text(base)
    (tmp_path / "b.toml").write_text('extends = "base/a.toml"\n[optimiser]\nsteps = 7')
    plan = Recipe(**read_fields(tmp_path / "b.toml"))
    assert (plan.optimiser.steps, plan.optimiser.seed) == (7, 2)
    assert plan.sources[0].file == str(tmp_path / "base/h.npy")
    (tmp_path / "base/a.toml").write_text('extends = "../b.toml"')
    with pytest.raises(InputError, match="extends itself"):
        read_fields(tmp_path / "b.toml")
