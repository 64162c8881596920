"""The method, on a few matrices: decorrelate → k̂ → beamspace → denoise → back."""

from typing import NamedTuple

from beamscore.method.denoise import denoise
from beamscore.method.ndarrays import Complex, Integer, Real
from beamscore.method.snapshot.beamspace import from_beams, to_beams
from beamscore.method.snapshot.decorrelate import Given, decorrelate
from beamscore.method.snapshot.known_power import match_power
from beamscore.method.snapshot.linear_limits import blend_with_linear
from beamscore.method.snapshot.lookup import ScoreModel, look_up
from beamscore.method.snapshot.pilots import Pilots
from beamscore.method.snapshot.whitening import whiten


class Estimates(NamedTuple):
    """One entry per matrix."""

    h: Complex
    k_hat: Integer
    err_var: Real
    noise: Real  # After decorrelation, like the next two.
    power: Real
    total: Real
    beams: tuple[Real, Real]  # The network's input, and its unit.


def run(
    model: ScoreModel,
    y: Complex,
    pilots: Pilots,
    given: Given,
    delta: int | None,
    path: Real | None = None,
) -> Estimates:
    """Estimates for matrices whose noise or SNR is given. The steps are docs/method.md's."""
    seen = decorrelate(y, pilots, given)  # 1
    white, unwhiten = whiten(seen, pilots)

    level = look_up(model, white)  # 2
    x, beamspace = to_beams(model.beamspace, white.z, level.unit, path)  # 3
    eps, error = denoise(model.network, model.levels.sigma, x, level.k_hat, delta)  # 4
    h = from_beams(beamspace, white.z, eps, level.sigma)  # 5

    h, err_var = unwhiten(*blend_with_linear(h, error, white, level))
    if seen.power_given and model.scale_free:
        h = match_power(h, err_var, seen)
    return Estimates(h, level.k_hat, err_var, seen.noise, seen.power, seen.total, (x, level.unit))
