"""beamscore_estimate_grid in the place of nrChannelEstimate."""

import io
import re
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pytest
import scipy.io

from beamscore.request import limits
from tests import grids, toolbox
from tests.support import ROOT, db, mat_bytes, needs, octave

pytestmark = [needs("octave-cli"), needs("curl")]
DMRS = grids.dmrs(2, 144, (2, 11), 14)


@pytest.fixture
def recorder():
    """Its URL, and the variables of each request. Its H is 1 for the first port sent, and so on."""
    requests = []

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            sent = scipy.io.loadmat(
                io.BytesIO(self.rfile.read(int(self.headers["Content-Length"])))
            )
            requests.append({name: value for name, value in sent.items() if name[0] != "_"})
            y, pilots = np.atleast_3d(sent["Y"], sent["P"])
            ones = np.ones((len(y), int(sent["n_sym"].item()), y.shape[2], pilots.shape[2]))
            body = mat_bytes(H=ones.cumsum(3), err_var=ones[:, :, :1] / 2, noise_var=1, warnings="")
            self.send_response_only(200)
            self.end_headers()
            self.wfile.write(body)

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        thread = threading.Thread(target=server.serve_forever, args=(0.01,))
        thread.start()
        yield f"http://127.0.0.1:{server.server_port}", requests
        server.shutdown()
        thread.join()


@pytest.mark.parametrize(
    ("line", "pilots"),
    [(toolbox.PDSCH, DMRS), (toolbox.PUSCH, DMRS), (toolbox.CSI_RS, toolbox.csi_rs(8, 24))],
    ids=["PDSCH, one precoder", "PUSCH", "CSI-RS"],
)
def test_the_calls_of_mathworks_examples(server, tmp_path, rng, line, pilots):
    variables, h = toolbox.slot(rng, pilots)
    out = toolbox.run(line, variables, server.url, tmp_path)
    assert (out["H"].shape, out["H"].dtype) == (h.shape, np.complex64)
    assert db(out["H"], h) < -20  # The SNR of one element.
    assert out["nVar"].item() == pytest.approx(toolbox.NOISE_VAR, rel=0.5)


def test_the_srs_examples_hops_merge_where_h_is_not_zero(server, tmp_path, rng):
    variables, h = toolbox.slot(rng, toolbox.srs(24, range(24)))
    script = f"""
        merged = zeros(288, 14, 4, 2); every = {{ind, sym}};
        for hop = {{1:72, 73:144}}
          ind = every{{1}}(hop{{1}}, :); sym = every{{2}}(hop{{1}}, :);
          {toolbox.SRS}
          merged(H ~= 0) = H(H ~= 0);
        end
        released = beamscore_estimate_grid(rx, ind, sym);
        part = beamscore_estimate_grid(carrier, rx, ind, sym, 'symbols', 13, 'subcarrier_step', 5);
        pages = beamscore_estimate_grid(carrier, cat(4, rx, rx), ind + 288 * 14, sym);
    """
    out = toolbox.run(script, variables, server.url, tmp_path)
    assert db(out["merged"], h) < -20
    assert not out["H"][:144].any()
    assert out["released"][132:144].all()
    np.testing.assert_array_equal(out["H"][144:], out["released"][144:])
    np.testing.assert_allclose(out["part"], out["H"][::5, 13:], atol=1e-4)
    assert not out["pages"][:, :, :, 0].any()
    np.testing.assert_allclose(out["pages"][:, :, :, 1:, 1], out["H"], atol=1e-4)


def test_a_slot_without_pilots_gives_zeros_and_calls_nobody(recorder, tmp_path, rng):
    script = f"""
        [wide, ~, info] = beamscore_estimate_grid(carrier, rx, ind([], :), sym([], :));
        err_var = info.err_var; window = info.AveragingWindow;
        part = beamscore_estimate_grid(double(rx), 0*ref, 'symbols', [0 1], 'subcarrier_step', 12);
        ind = zeros(0, 1, 'uint32'); sym = zeros(0, 1);
        {toolbox.CSI_RS}
    """
    out = toolbox.run(script, toolbox.slot(rng, DMRS)[0], recorder[0], tmp_path)
    np.testing.assert_array_equal(out["H"], np.zeros((144, 14, 4), "f4"), strict=True)
    np.testing.assert_array_equal(out["wide"], np.zeros((144, 14, 4, 2), "f4"), strict=True)
    np.testing.assert_array_equal(out["part"], np.zeros((12, 2, 4, 2)), strict=True)
    assert (out["nVar"].item(), out["err_var"].min(), recorder[1]) == (0, np.inf, [])
    assert out["window"].shape == (1, 2)


@pytest.mark.parametrize(
    ("prg", "start", "jumps"), [(2, 0, [2, 4, 6, 8, 10]), (4, 2199, [1, 5, 9])]
)
def test_bundles_are_counted_from_common_block_zero(recorder, tmp_path, rng, prg, start, jumps):
    (tmp_path / "Carrier.m").write_text("classdef Carrier\n properties\n NStartGrid\n end\nend\n")
    script = f"""
        {toolbox.PDSCH}
        start = carrier.NStartGrid; carrier = Carrier(); carrier.NStartGrid = uint16(start);
        prg = uint8(prg); {toolbox.PDSCH}
        clear carrier
    """
    toolbox.run(script, toolbox.slot(rng, DMRS, prg, start)[0], recorder[0], tmp_path)
    assert len(recorder[1]) == 2
    for sent in recorder[1]:
        tones = sent["tones"].ravel()
        assert np.diff(tones).tolist() == [1] * 143
        assert (1 + np.flatnonzero(tones[1:] % sent["bundle"].item() == 0)).tolist() == [
            12 * block for block in jumps
        ]


def test_every_form_sends_the_same_request(recorder, tmp_path, rng):
    script = """
        beamscore_estimate_grid(rx, ref);
        beamscore_estimate_grid(rx, ind, sym, 'CyclicPrefix', 'extended', 'Interpolation', 'off');
        beamscore_estimate_grid(rx, [ind(:); 1], [sym(:); 0], 'averagingwindow', [3 1]);
        beamscore_estimate_grid(carrier, rx, ref, 'PRGBundleSize', [], 'CDMLengths', [2 1]);
        beamscore_estimate_grid(struct(), rx, ind, sym);
    """
    variables = toolbox.slot(rng, DMRS)[0]
    toolbox.run(script, variables, recorder[0], tmp_path)
    held = {"Y": variables["rx"][:, [2, 11]], "P": DMRS.T[:, [2, 11]]}
    expected = held | {"pilot_symbols": [[2, 11]], "n_sym": [[14]]}
    np.testing.assert_equal(recorder[1], [expected] * 5)


def test_three_slots_of_32_ports_of_which_some_are_silent(recorder, tmp_path, rng):
    pilots = np.tile(toolbox.csi_rs(32, 4), (1, 3, 1))
    variables = toolbox.slot(rng, pilots)[0]
    script = """
        beamscore_estimate_grid(carrier, rx, ind, sym);
        ref(:, :, [1 32]) = 0; ref(13:24, :, 2) = 0; ref(25:36, 1:28, 2) = 0;
        [H, ~, info] = beamscore_estimate_grid(carrier, rx, ref); err_var = info.err_var;
    """
    out = toolbox.run(script, variables, recorder[0], tmp_path)
    whole, fewer = recorder[1]
    np.testing.assert_array_equal(
        whole["P"], pilots.T[:, whole["pilot_symbols"].ravel().astype(int)]
    )
    assert (whole["n_sym"].item(), whole["P"].shape, fewer["P"].shape[2]) == (42, (48, 12, 32), 30)
    expected = np.ones((48, 42, 4, 1)) * [*range(31), 0]
    expected[12:24, :, :, 1] = 0
    np.testing.assert_array_equal(out["H"], expected)
    assert out["err_var"][[0, 0, 12], 0, 0, [0, 1, 1]].tolist() == [np.inf, 0.5, 1.5]


def test_errors_speak_of_the_callers_arguments(server, tmp_path, rng):
    calls = {
        "carrier, rx": "Call it as",
        "[carrier carrier], rx, ref": "one nrCarrierConfig",
        "struct('NStartGrid', -1), rx, ref": r"carrier\.NStartGrid must be",
        "carrier, rx(1:100, :, :), ref(1:100, :, :)": "rxGrid has 100 subcarriers",
        "permute(rx, [3 2 1]), ref": "rxGrid is 4 x 14 x 144; give",
        "ones(12, 2049), ones(12, 2049)": "rxGrid is 12 x 2049; give .* 2048 symbols",
        "rx, ref(:, 1:12, :)": "rxGrid is 144 x 14 x 4 and refGrid is 144 x 12 x 2",
        "carrier, [rx rx], ind, sym": "2 ports of one slot, and rxGrid has 28 symbols",
        "rx, ind - 289, sym": "refInd must hold one linear index",
        "rx, 1e12, 1": "refInd reaches port .* limit is 64",
        "rx, ones(144, 14, 65)": "refGrid reaches port 65",
        "rx ./ (1:14 ~= 12), ref": r"rxGrid\(1,12,1\) is NaN or Inf",
        "rx, ind, sym ./ [1 0]": r"refSym\(1,2\) is NaN or Inf",
        "rx, cat(3, 0 * ref, ref(:, :, [1 1]))": r"ports 3, 4 \(counting from 1\) cannot be told",
        "rx, ref, 'PRGBundleSize', 2": "PRGBundleSize needs the carrier",
        "carrier, rx, ref, 'PRGBundleSize', 'wideband'": "PRGBundleSize must be",
        "carrier, rx, ref, 'PRGBundleSize', 2, 'bundle', 24": "give it or them",
        "rx, ref, 'symbols', 14": "counting from 0 to 13",
        "rx, ref, 'subcarrier_step', 0": "'subcarrier_step' must be",
        "rx, ref, 'noise_var', -1": "noise_var must be positive",
        "rx, 0 * ref, 'CDMLength', 2": "Unknown option 'CDMLength'; .*CDMLengths",
        "rx, ind, sym, 2, 3": "Options come in pairs",
    }
    script = "said = {};" + "".join(
        f"try, beamscore_estimate_grid({call}); catch e, said{{end + 1}} = [e.identifier ' ' "
        "e.message]; end\n"
        for call in calls
    )
    out = toolbox.run(script + "clear e", toolbox.slot(rng, DMRS)[0], server.url, tmp_path)
    for message, pattern in zip(out["said"].ravel(), calls.values(), strict=True):
        assert re.match(f"beamscore:.*{pattern}", message.item())


@pytest.mark.parametrize(("prg", "start"), [(2, 1), (4, 2199)])
def test_the_pdsch_examples_call_with_bundles(server, tmp_path, rng, prg, start):
    variables, h = toolbox.slot(rng, DMRS, prg, start)
    out = toolbox.run(toolbox.PDSCH, variables, server.url, tmp_path)
    assert db(out["H"], h) < -20
    assert out["nVar"].item() == pytest.approx(toolbox.NOISE_VAR, rel=0.5)


def test_the_csi_rs_examples_call_with_32_ports(server, tmp_path, rng):
    variables, h = toolbox.slot(rng, toolbox.csi_rs(32, 24))
    assert db(toolbox.run(toolbox.CSI_RS, variables, server.url, tmp_path)["H"], h) < -20


def test_three_slots(server, tmp_path, rng):
    variables, h = toolbox.slot(rng, np.tile(DMRS, (1, 3, 1)))
    script = "H = beamscore_estimate_grid(carrier, rx, ref);"
    assert db(toolbox.run(script, variables, server.url, tmp_path)["H"], h) < -20


def test_the_pdsch_example(server, tmp_path):
    script = f"setenv('BEAMSCORE_URL', '{server.url}'); warning('error', 'beamscore:doubt');"
    printed = octave(f"{script} source('{ROOT}/examples/pdsch_bundles.m')", tmp_path)
    nmse_db, noise_var, truly, wrong, sent = map(float, re.findall(r"-?[\d.]+", printed))
    assert nmse_db < -16  # Least squares on a cover code and both symbols has a quarter of 0.1.
    assert noise_var == pytest.approx(truly, rel=0.3)
    assert wrong < sent / 100


def test_the_clients_limits_are_the_services():
    text = (ROOT / "clients/private/beamscore_grid_arguments.m").read_text()
    assert f"K < {limits.MIN_SUBCARRIERS} || K > {limits.MAX_SUBCARRIERS} " in text
    assert f"N > {limits.MAX_SYMBOLS} " in text
    assert f"size(rxGrid, 3) > {limits.MAX_ANTENNAS}\n" in text
    assert f"ports > {limits.MAX_PORTS}\n" in text


def test_measurements_with_pilots_for_each_grid_and_a_silent_port(server, tmp_path, rng):
    variables, h = toolbox.slot(rng, DMRS)
    script = """
        ref = cat(3, 0 * ref(:, :, 1), ref);
        rx = cat(4, rx, 2i * rx);
        ref = cat(4, ref, 1i * ref);
        [~, ~, info] = beamscore_estimate_grid(carrier, rx, ref, 'measure', true, 'doppler', 0);
        H = info.power;
    """
    power = toolbox.run(script, variables, server.url, tmp_path)["H"]
    assert np.isnan(power[0]).all()
    np.testing.assert_allclose(power[1:], np.outer(np.mean(abs(h) ** 2, (0, 1, 2)), [1, 4]), 0.1)
