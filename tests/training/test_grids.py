import csv

import numpy as np
import pytest
import scipy.io
import torch

from beamscore import Estimator, InputError
from beamscore.cli.support import least_squares
from beamscore.method import kernels
from beamscore.method.grid.denoise.blend import blended
from beamscore.method.grid.denoise.correct import PriorModel, correct
from beamscore.method.grid.denoise.features import features
from beamscore.method.grid.denoise.prior import Logits, Prior, prior_of
from beamscore.method.schedule import Levels, Schedule
from beamscore_training import networks, sources
from beamscore_training.__main__ import main
from beamscore_training.grids import evaluate, examples, files, loss
from beamscore_training.networks import corrector
from beamscore_training.optimisers import Steps
from beamscore_training.recipe import Augment, Optimiser, Recipe, Source
from tests import grids
from tests.support import db, gaussian


def train(*arguments):
    assert main([str(argument) for argument in arguments]) == 0


def nmse_db(path):
    return {
        row["method"]: float(row["nmse_db"])
        for row in csv.DictReader(path.read_text().splitlines())
    }


@pytest.fixture(scope="module")
def paths_file(cache):
    flags = ["--paths", "--rx", "2x4x2", "--tx", 2, "--no-los", "--count", 12, "--seed", 400]
    train("simulate", *flags, "--cache", cache, "-o", cache / "paths.npz")
    return cache / "paths.npz"


def test_the_shipped_model_beats_every_baseline_on_new_channels(paths_file, tmp_path):
    flags = ["--snr-db", 0, "--subcarriers", 144, "--doppler-hz", 200, "--plot", tmp_path / "a.png"]
    train("evaluate", paths_file, *flags, "--csv", tmp_path / "a.csv")
    least, lmmse, genie, ours = nmse_db(tmp_path / "a.csv").values()
    assert ours < genie < lmmse < least - 3
    assert (tmp_path / "a.png").stat().st_size > 5000


def test_a_sites_responses_are_fitted_exported_and_served(tmp_path, rng):
    h = np.array([grids.channel(rng, 4, (2, 1, 48), *grids.paths(rng))[:, :, 0] for _ in range(40)])
    scipy.io.savemat(tmp_path / "site.mat", {"H": 1e-6 * h.T})
    data = [tmp_path / "site.mat", "--axes", "subcarriers,tx,rx,samples"]
    train("fit", *data, "--start-from", "wideband", "--steps", 6, "-o", tmp_path / "site.pt")
    train("export", tmp_path / "site.pt", "-o", tmp_path / "site.onnx")
    models = ["--model", "wideband", tmp_path / "site.onnx"]
    train("evaluate", *data, *models, "--snr-db", 0, "--csv", tmp_path / "a.csv")
    *_, shipped, tuned = nmse_db(tmp_path / "a.csv").values()
    assert tuned != shipped
    assert tuned == pytest.approx(shipped, abs=0.3)
    y = grids.receive(rng, h[0, :, :, None], grids.dmrs(2, 48), 1)
    assert Estimator(tmp_path / "site.onnx").estimate_grid(y, grids.dmrs(2, 48), 1).model == "site"


def test_files_in_a_wrong_shape_are_named(tmp_path, rng, capsys):
    np.save(tmp_path / "h.npy", gaussian(rng, 48, 2, 4, 5))
    with pytest.raises(InputError, match="5 subcarriers, which no grid has"):
        files.load(tmp_path / "h.npy", None, None)
    assert files.load(tmp_path / "h.npy", None, "subcarriers,tx,rx,samples").channels.shape == (
        5,
        4,
        2,
        48,
    )
    assert main(["fit", str(tmp_path / "h.npy"), "-o", str(tmp_path / "a.pt")]) == 1
    assert "--start-from wideband" in capsys.readouterr().err


@pytest.mark.parametrize("moved", ["variance", "shift"])
def test_the_gradient_through_the_solver_is_the_finite_difference(paths_file, monkeypatch, moved):
    pool = sources.load(Source(file=str(paths_file)), paths_file.parent, wideband=True)
    example = examples.draw([pool], Augment(), Levels(Schedule()), np.random.default_rng(1))[0]
    monkeypatch.setattr(loss.solver, "solve_directly", kernels.TWINS["solve_directly"])
    monkeypatch.setattr(loss.solver, "FAINT", 0)  # Which a kernel has read already.
    seeded = torch.Generator().manual_seed(0)
    start, direction = torch.randn(2, *example.beams.b.shape, generator=seeded)
    at, towards = torch.rand(2, *example.beams.delays.shape, generator=seeded) - 0.5

    def value(step):
        variance = (start + step * direction * (moved == "variance")).exp()
        mean = loss._PosteriorMean.apply(
            variance, at + step * towards * (moved == "shift"), example
        )
        return (mean - 1j).abs().square().double().sum()

    step = torch.zeros((), requires_grad=True)
    value(step).backward()
    assert step.grad.item() == pytest.approx((value(0.02) - value(-0.02)).item() / 0.04, rel=0.02)


@pytest.mark.parametrize(("name", "muon"), [("corrector", True), ("wideband", False)])
def test_training_from_nothing_lowers_the_loss(paths_file, name, muon):
    pool = sources.load(Source(file=str(paths_file)), paths_file.parent, wideband=True)
    levels, rng = Levels(Schedule()), np.random.default_rng(0)
    example, sigma = examples.draw([pool], Augment(), levels, rng)[0], torch.Tensor(levels.sigma)
    torch.manual_seed(0)
    network = networks.build(Recipe(network=name, sources=[{"file": "unused"}]))
    steps, values = Steps(network, Optimiser(muon=muon)), []
    for _ in range(15):
        network.zero_grad()
        values.append(loss.loss(network, example, sigma, torch.device("cpu")) / example.share)
        values[-1].backward()
        steps.take(3e-3)
    assert values[-1] < values[0] - 0.1


def test_training_scores_the_answer_that_the_service_gives(paths_file, monkeypatch):
    pool = sources.load(Source(file=str(paths_file)), paths_file.parent, wideband=True)
    kept, make = [], examples._example
    monkeypatch.setattr(examples, "_example", lambda *given: kept.append(given) or make(*given))
    example = examples.draw([pool], Augment(), Levels(Schedule()), np.random.default_rng(2))[0]
    _, beams, seen, pattern, levels, _ = kept[0]
    variance = np.abs(beams.b) ** 2 / 4 + np.float32(0.01)
    shift, opinion = (
        np.full(beams.delays.shape, 0.3, "f"),
        np.zeros((*beams.views.shares.shape, 4), "f"),
    )
    prior = Prior(variance, shift, variance.sum((1, 3)), opinion)
    beams = beams._replace(some=np.arange(len(variance)))
    found = correct(PriorModel(lambda *_: prior, levels), beams, seen, pattern, example.k, None)
    mean = loss._PosteriorMean.apply(*map(torch.from_numpy, prior[:2]), example).numpy()
    answer = (beams.streams[:, None] @ mean @ example.synthesis[:, None] + example.explained) / 2
    waves = np.exp(-2j * np.pi * np.outer(pattern.positions, beams.delays[0, :2]) / pattern.n_fft)
    place = np.abs(waves - example.synthesis[0, :2, 0]).sum(1).argmin()
    served = beams.antennas[0] @ blended(found, seen, pattern)[0, ..., place].reshape(
        len(answer[0]), -1
    )
    assert db(served, answer[0, ..., 0]) < -60


@pytest.mark.parametrize("seed", range(3))
def test_training_makes_the_services_prior_of_the_networks_outputs(paths_file, seed):
    pool = sources.load(Source(file=str(paths_file)), paths_file.parent, wideband=True)
    example = examples.draw([pool], Augment(), Levels(Schedule()), np.random.default_rng(seed))[0]
    given, beams = features(example.beams.views), example.beams.b.shape[1]
    torch.manual_seed(seed)
    network = networks.build(Recipe(network="corrector", sources=[{"file": "unused"}]))
    with torch.no_grad():
        logits = network(*map(torch.from_numpy, given.inputs(example.k).values()))
    served = prior_of(Logits(*(each.contiguous().numpy() for each in logits)), given, beams)
    for ours, theirs in zip(corrector.prior(logits, given, beams), served, strict=True):
        assert db(ours.numpy(), theirs) < -80


@pytest.mark.parametrize("name", ["slot", "twelve ports", "staggered", "not orthogonal"])
def test_the_baselines_against_their_definitions(rng, name):
    pilots, (delay, power) = grids.PATTERNS[name], grids.paths(rng)
    y = gaussian(rng, 2, *pilots.shape[1:])
    reference = grids.dense_lmmse(y, pilots, delay, power, 0.5)
    assert db(evaluate.lmmse(y, delay, power, pilots, 0, 0.5), reference) < -40
    flat = gaussian(rng, 2, len(pilots), 1, 1) * np.ones(pilots.shape)
    assert db(least_squares.interpolated((flat * pilots).sum(1), pilots), flat) < -80
