"""What programs written against a release rely on. Add to these lists, and never remove."""

import dataclasses
import hashlib
import inspect
import re

import numpy as np
import pytest

import beamscore
import beamscore.cli
import beamscore.sionna
import beamscore_training.__main__
from beamscore import Client, Estimator, Result
from beamscore.runtime.model import Model
from beamscore.runtime.notices import CODES
from beamscore.server.settings import Settings
from beamscore_training import export, networks
from beamscore_training.checkpoint import Checkpoint
from tests import grids
from tests.support import ROOT, db

ESTIMATE = (
    "y, pilots, noise_var=None, *, channel_power=None, snr_db=None, "
    "antenna_noise_var=None, delta=None, model=None"
)
GRID = (
    "y, pilots, noise_var=None, *, antenna_noise_var=None, symbols=None, subcarrier_step=None, "
    "delta=None, model=None, tones=None, bundle=None, doppler=None, measure=False"
)
SETTINGS = (
    "host port workers device models threads max-body-mib max-json-depth max-work max-queue "
    "max-wait-s max-buffered-mib deadline-s stall-s access-log api-key-file "
    "max-reply-mib warm"
)
FLAGS = {
    "beamscore serve": f"{SETTINGS} no-access-log",
    "beamscore estimate": "o output pilots noise-var channel-power snr-db delta model "
    "device models grid symbols subcarrier-step plot tones bundle doppler measure",
    "beamscore demo": "o output snr-db model",
    "beamscore models": "models",
    "beamscore bench": "seconds json",
    "beamscore-train simulate": "o output scenario los no-los carrier-ghz rx tx rotate no-rotate "
    "count seed cache paths",
    "beamscore-train fit": "o output recipe network start-from variable axes device cache levels "
    "gamma snr-max-db snr-min-db steps batch-size learning-rate weight-decay emphasis "
    "validation-share validate-every patience stop-after restarts seed mirror steer near-field "
    "scatter crop miscalibrate rayleigh",
    "beamscore-train export": "o output",
    "beamscore-train evaluate": "model baseline train snr-db delta unknown-noise random-phase seed "
    "csv variable axes device plot pilots subcarriers spacing-khz doppler-hz",
    "beamscore-train reproduce": "o output scale channels variable axes device cache",
}
GET = (
    "/healthz /readyz /metrics /docs /v1/models /v2 /v2/health/live /v2/health/ready "
    "/v2/models/default /v2/models/paper/ready /v2/models/robust/config "
    "/v2/models/default/versions/1 /v2/models/default/versions/1/ready "
    "/v2/models/default/versions/1/config"
)
POST = "/v1/estimate-grid /v1/estimate /v2/models/default/infer /v2/models/default/versions/1/infer"
FILES = {
    "checkpoint-1.pt": "60b2d00b189e97d9",
    "model-1.onnx": "3427ba77db2f11ce",
    "model-3-snapshots.onnx": "4d59dddfcbea0c59",
    "checkpoint-2.pt": "abcf6623b6971089",
    "model-2.onnx": "c736279e25a95a1c",
    "checkpoint-3.pt": "578c49753ca66d2e",
    "model-3.onnx": "2f5250b4b1af4da4",
}


def test_the_public_names():
    errors = ["BeamscoreError", "InputError", "ModelError", "ServiceError"]
    assert set(beamscore.__all__) == {"Client", "Estimator", "Result", *errors}
    assert all(issubclass(getattr(beamscore, name), beamscore.BeamscoreError) for name in errors)
    assert issubclass(beamscore.InputError, ValueError)


@pytest.mark.parametrize(
    ("function", "released"),
    [
        (Estimator.__init__, "model='default', *, device='auto', threads=None"),
        (Estimator.estimate, ESTIMATE),
        (Client.__init__, "url='http://127.0.0.1:8000', *, timeout=60.0, api_key=None"),
        (Client.estimate, ESTIMATE),
        (Estimator.estimate_grid, GRID),
        (Client.estimate_grid, GRID),
        (Client.close, ""),
        (Result.plot, "*, antenna=0, port=0"),
        (beamscore.ServiceError.__init__, "message, status=None"),
    ],
)
def test_signatures_only_gain_optional_arguments(function, released):
    old = inspect.signature(eval(f"lambda self, {released}: None")).parameters
    new = inspect.signature(function).parameters
    for position, (name, parameter) in enumerate(old.items()):
        assert (new[name].kind, new[name].default) == (parameter.kind, parameter.default)
        assert parameter.kind is parameter.KEYWORD_ONLY or list(new).index(name) == position
    assert all(new[name].default is not inspect.Parameter.empty for name in new.keys() - old.keys())


def test_the_names_for_sionna():
    assert set(beamscore.sionna.__all__) == {"ChannelEstimator", "EstimateWarning"}
    assert issubclass(beamscore.sionna.EstimateWarning, UserWarning)
    bind = inspect.signature(beamscore.sionna.ChannelEstimator).bind
    named = dict.fromkeys(["model", "api_key", "precision", "device", "interpolation_type"])
    named["doppler"] = None
    assert bind("grid", "url", **named).arguments.keys() == {"resource_grid", "url", *named}


def test_the_fields_of_a_result():
    fields = "h k_hat steps noise_var snr_db err_var model latency_ms warnings warning_codes"
    assert [field.name for field in dataclasses.fields(Result)][:10] == fields.split()
    assert Result(*range(9)).warnings == 8
    assert Result(*range(9)).measurements == {}


def test_the_names_of_the_measurements(estimator):
    released = "power delay delay_spread frequency_offset doppler_spread noise_cov"
    ones = np.ones((1, 1, 12), complex)
    assert set(released.split()) <= set(
        estimator.estimate_grid(ones, ones, measure=True).measurements
    )


@pytest.mark.parametrize("command", FLAGS)
def test_the_flags(command, capsys):
    program, name = command.split()
    main = beamscore.cli.main if program == "beamscore" else beamscore_training.__main__.main
    with pytest.raises(SystemExit):
        main([name, "--help"])
    listed = re.findall(r"(?:^  |, )--?([a-z-]+)", capsys.readouterr().out, re.MULTILINE)
    assert set(FLAGS[command].split()) <= set(listed)


@pytest.mark.parametrize("name", [*SETTINGS.replace("-", "_").split(), "api_key"])
def test_the_variables(name, monkeypatch):
    before = getattr(Settings(), name)
    value = {"device": "cpu", "access_log": "1", "warm": "4x2"}.get(name, "77")
    monkeypatch.setenv(f"BEAMSCORE_{name.upper()}", value)
    assert getattr(Settings(), name) != before


def test_the_variable_of_the_training_cache(monkeypatch, tmp_path):
    monkeypatch.setenv("BEAMSCORE_CACHE", str(tmp_path))
    beamscore_training.__main__.main(["simulate", "--rx", "2", "--tx", "1", "--count", "2"])
    assert len(list(tmp_path.glob("uma_los_*.npy"))) == 1


def test_the_routes(http):
    assert {http.get(path).status_code for path in GET.split()} == {200}
    assert {http.post(path).status_code for path in POST.split()} == {400}  # For the empty body.


@pytest.mark.parametrize("name", FILES)
def test_the_stored_files_never_change(name):
    digest = hashlib.sha256((ROOT / "tests/data" / name).read_bytes()).hexdigest()
    assert digest[:16] == FILES[name]


@pytest.mark.parametrize("name", ["model-1.onnx", "model-3-snapshots.onnx"])
def test_a_model_for_snapshots_opens_and_gives_the_answer_of_its_release(name):
    estimator = Estimator(ROOT / "tests/data" / name)
    result = estimator.estimate(np.exp(0.7j * np.arange(32).reshape(8, 4) ** 1.1), "identity", 0.5)
    released = [0.6076 - 0.659j, 0.7801 - 0.4469j, 0.2489 - 0.8676j]
    np.testing.assert_allclose(result.h[[0, 3, 7], [0, 1, 3]], released, atol=1e-3)
    assert (result.k_hat, result.err_var) == (65, pytest.approx(0.03253, rel=1e-3))


@pytest.mark.parametrize("version", [2, 3])
def test_a_model_for_grids_opens_and_estimates(rng, version):
    pilots = grids.dmrs(2, 288)
    h = grids.channel(rng, 16, pilots.shape, *grids.paths(rng))
    estimator = Estimator(ROOT / f"tests/data/model-{version}.onnx")
    assert db(estimator.estimate_grid(grids.receive(rng, h, pilots, 1), pilots, 1).h, h) < -11


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_checkpoint_still_builds_the_network_that_was_exported_from_it(version):
    run = Checkpoint.load(ROOT / f"tests/data/checkpoint-{version}.pt")
    network = networks.build(run.recipe, run.best_weights).eval()
    assert export.check(network, Model(ROOT / f"tests/data/model-{version}.onnx", "cpu")) < 1e-3


def test_the_codes_of_the_warnings():
    released = (
        "noise_uncertain noise_guessed power_mismatch snr_implausible noise_higher noise_lower "
        "pilots_misfit interference noisy_antenna clipped real_input ignored_variables "
        "fast_fading frequency_offset no_signal delay_ambiguous"
    )
    assert set(released.split()) <= set(CODES)
