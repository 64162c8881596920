import re

import numpy as np
import pytest
import scipy.io

from beamscore.cli.support import local_server
from tests import grids
from tests.support import dft, mat_bytes, needs, octave

pytestmark = [needs("octave-cli"), needs("curl")]


def test_estimates(server, tmp_path, estimator, y, expected):
    (tmp_path / "in.mat").write_bytes(mat_bytes(Y=y, P=dft(16)))
    script = f"""
        load in.mat; setenv('BEAMSCORE_URL', '{server.url}/');
        H = beamscore_estimate(Y, P, 0.1);
        [pages, info] = beamscore_estimate(cat(3, Y, 2 * Y), 'dft', [0.1 0.4], 'delta', 100);
        blind = beamscore_estimate(double(Y(:, 1)), 1);
        lastwarn(''); beamscore_estimate([1i 2; 3 4], eye(2), []); doubt = lastwarn();
        save -v7 out.mat H pages info blind doubt
    """
    octave(script, tmp_path)
    out = scipy.io.loadmat(tmp_path / "out.mat", simplify_cells=True)
    np.testing.assert_allclose(out["H"], expected.h, atol=1e-4)
    np.testing.assert_allclose(out["pages"][:, :, 1], 2 * expected.h, atol=1e-4)
    np.testing.assert_allclose(out["info"]["err_var"] / [1, 4], expected.err_var, rtol=1e-3)
    np.testing.assert_allclose(out["blind"], estimator.estimate(y[:, 0], 1).h[:, 0], atol=1e-4)
    assert out["info"]["model"] == "default"
    assert "cannot be told from signal" in out["doubt"]


def test_errors(server, tmp_path):
    absent = f"http://127.0.0.1:{local_server.free_port()}"
    calls = {
        f"ones(4, 8), eye(4), 1, 'url', '{server.url}'": "refused.*400: y is 4x8.*transpose",
        f"1i, 1, -1, 'url', '{server.url}'": "beamscore:refused.*must be positive",
        f"1i, 1, 1, 'url', '{server.url}', 'model', '%s\"'": "404: unknown model '%s\"'",
        f"1i, 1, 1, 'url', '{absent}/\"; touch made'": "beamscore:connection",
        "1i, 1, 1, 'speed', 3": "beamscore:usage Unknown option 'speed'",
    }
    script = "".join(
        f"try, beamscore_estimate({call}); catch e, disp([e.identifier ' ' e.message]); end\n"
        for call in calls
    )
    lines = [
        line for line in octave(script, tmp_path).splitlines() if line.startswith("beamscore:")
    ]
    for line, pattern in zip(lines, calls.values(), strict=True):
        assert re.search(pattern, line)
    assert not (tmp_path / "made").exists()


def test_grids_in_the_toolboxs_shapes(server, tmp_path, estimator, rng):
    pilots = grids.dmrs(2, 48, (2, 11), 14)
    y = grids.receive(rng, grids.channel(rng, 4, pilots.shape, *grids.paths(rng)), pilots, 0.01)
    (tmp_path / "in.mat").write_bytes(mat_bytes(rx=y.T, ref=pilots.T))
    script = f"""
        load in.mat; setenv('BEAMSCORE_URL', '{server.url}'); rx(1, 1, 1) = NaN;
        [H, nVar, info] = beamscore_estimate_grid(rx, ref);
        ind = find(ref);
        same = beamscore_estimate_grid(rx, uint32(ind), ref(ind), 'CDMLengths', [2 1]);
        part = beamscore_estimate_grid(rx, ref, 'symbols', [0 13], 'subcarrier_step', 12);
        siso = beamscore_estimate_grid(rx(:, 3, 1), ref(:, 3, 1), 'noise_var', 0.01);
        err_var = info.err_var; save -v7 out.mat H nVar err_var same part siso
    """
    octave(script, tmp_path)
    out, expected = scipy.io.loadmat(tmp_path / "out.mat"), estimator.estimate_grid(y, pilots)
    h = expected.h.transpose(3, 2, 0, 1)
    np.testing.assert_allclose(out["H"], h, atol=1e-4, strict=True)
    np.testing.assert_allclose(out["same"], h, atol=1e-4)
    np.testing.assert_allclose(out["part"], h[::12, [0, 13]], atol=1e-4)
    np.testing.assert_allclose(out["err_var"], expected.err_var.transpose(3, 2, 0, 1), rtol=1e-2)
    assert out["nVar"].item() == pytest.approx(expected.noise_var, rel=1e-3)
    siso = estimator.estimate_grid(y[:1, 2:3], pilots[:1, 2:3], 0.01).h
    np.testing.assert_allclose(out["siso"], siso[0, 0].T, atol=1e-4)


def test_matlabs_libraries_and_a_proxy_do_not_reach_curl(server, tmp_path):
    (tmp_path / "libcurl.so.4").write_text("not a library")
    script = f"""
        setenv('LD_LIBRARY_PATH', pwd); setenv('http_proxy', 'http://127.0.0.1:{local_server.free_port()}');
        setenv('no_proxy', ''); setenv('NO_PROXY', '');
        disp(size(beamscore_estimate([1i; 2], 1, 0.1, 'url', '{server.url}')))
    """
    assert octave(script, tmp_path).split() == ["2", "1"]


def test_a_temporary_folders_name_is_only_text(server, tmp_path):
    folder = tmp_path / "a $HOME $(touch made) `touch made` \"b\" 'c' [d]* #1 %s \\ é"
    folder.mkdir()
    (tmp_path / "name").write_text(str(folder), "utf-8")
    script = f"""
        setenv('TMPDIR', fileread('name')); setenv('TMP', fileread('name'));
        assert(strcmp(fileparts(tempname()), fileread('name')));
        disp(size(beamscore_estimate([1i; 2], 1, 0.1, 'url', '{server.url}')))
    """
    assert octave(script, tmp_path).split() == ["2", "1"]
    assert set(tmp_path.rglob("*")) == {folder, tmp_path / "name"}


def test_other_users_cannot_read_the_key(server, tmp_path):
    (folder := tmp_path / "temporary").mkdir()
    # It stands in for fopen, to see the folder before the key's file is in it.
    (tmp_path / "fopen.m").write_text("""
        function file = fopen(name, varargin)
          if endsWith(name, '.curl'), disp(stat(fileparts(name)).modestr); end
          file = builtin('fopen', name, varargin{:});
        end
    """)
    script = f"""
        umask(0); setenv('TMPDIR', '{folder}'); setenv('TMP', '{folder}');
        beamscore_estimate([1i; 2], 1, 0.1, 'url', '{server.url}', 'api_key', 'secret');
    """
    assert octave(script, tmp_path).split() == ["drwx------"]
    assert not list(folder.iterdir())


def test_a_folder_that_is_already_there_is_not_given_the_key(server, tmp_path):
    (folder := tmp_path / "taken").mkdir()
    (tmp_path / "tempname.m").write_text(f"function name = tempname(), name = '{folder}'; end")
    script = f"""
        try, beamscore_estimate([1i; 2], 1, 0.1, 'url', '{server.url}', 'api_key', 'secret');
        catch e, disp(e.message); end
    """
    assert "Cannot make the folder" in octave(script, tmp_path)
    assert not list(folder.iterdir())
