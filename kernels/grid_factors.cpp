// The likeliest factor for each moment, as in method/grid/time/factors.py.

#include "grid_motion.hpp"
#include "grid_priors.hpp"
#include "hermitian.hpp"
#include "turns.hpp"

namespace beamscore::motion {
namespace {

CONSTANT(grid.explain.priors, OFFSET);
CONSTANT(grid.explain.priors, QUIRK);
constexpr double PI = std::numbers::pi;

void fit_ramp(In<Precise, 2> covariance, In<double, 1> size, const Plan& plan, Factors& found) {
    const In<Int, 1> times = plan.moments.times;
    const In<double, 1> shifts = plan.ramps.shifts, belief = plan.ramps.belief;
    std::vector<Precise> sums(2 * plan.symbols());
    for (Index a = 0; a < plan.count(); ++a) {
        for (Index b = 0; b < plan.count(); ++b) {
            if (times[a] > times[b])
                sums[times[a] - times[b]] += covariance(a, b) * (2 * size[a] * size[b]);
        }
    }
    std::vector<double> score(belief.begin(), belief.end());
    const simd::Planes ramp(1, shifts.size());
    for (Index lag = 1; lag < std::ssize(sums); ++lag) {
        if (sums[lag] == 0.0) continue;
        turns(real(lag) / 2, shifts.data, shifts.size(), ramp.re(0), ramp.im(0));
        for (Index s = 0; s < shifts.size(); ++s) {
            score[s] += sums[lag].real() * ramp.re(0)[s] + sums[lag].imag() * ramp.im(0)[s];
        }
    }
    const double step = std::abs(shifts[1] - shifts[0]),
                 least = std::exp(2 * std::ranges::max(belief));
    found.shift = shifts[std::ranges::max_element(score) - score.begin()];
    for (int round = 0; round < 2; ++round) {
        double slope = 0, curvature = 0;
        for (Index lag = 1; lag < std::ssize(sums); ++lag) {
            if (sums[lag] == 0.0) continue;
            const double angle = PI * real(lag);
            const Precise term = sums[lag] * std::polar(1.0, -found.shift * angle);
            curvature += term.real() * angle * angle;
            slope += term.imag() * angle;
        }
        found.sharpness = std::max(curvature, 0.0) + least;
        found.shift += std::min(std::max(slope / found.sharpness, -step), step);
    }
}

// The last two kinds, from the strongest eigenvector.
void fit_free(In<Precise, 2> covariance, In<double, 1> size, double sending, Factors& found) {
    const Index moments = size.size();
    const Scratch<Precise, 2> vectors(1, moments);
    const View<Precise, 1> own = vectors[0];
    double strength = 0;
    Hermitian matrix(moments);
    matrix.reduce(covariance);
    matrix.strongest({&strength, {1}}, vectors);
    Precise total = 0;
    for (Index m = 0; m < moments; ++m) {
        total += own[m] =
            size[m] != 0 ? own[m] * Precise(std::conj(found.values(1, m))) / size[m] : 0;
    }
    std::array<double, 2> wander{};
    const Precise undone = std::polar(1.0, -std::arg(total));
    for (Index m = 0; m < moments; ++m) {
        own[m] *= undone;
        const double angle = size[m] != 0 ? std::arg(own[m]) : 0;
        wander[0] += std::pow(angle * size[m], 2);
        wander[1] += std::pow((std::abs(own[m]) - 1) * size[m], 2);
        found.values(2, m) = turn(angle / (2 * PI)) * found.values(1, m);
        found.values(3, m) = Complex(own[m]) * found.values(1, m);
    }
    const double blur = sending / (2 * strength + 1e-9);
    double cost = 0;
    for (Index kind = 0; kind < 2; ++kind) {
        cost += (sending - 1) / 2 * (std::log(std::max(wander[kind] / blur, 1.0)) + 1) - QUIRK;
        found.belief[2 + kind] = sending > 2 ? -cost : -HUGE_VAL;
    }
    found.blur = std::min(blur, 1.0);
}

}  // namespace

Factors fit_factors(In<Precise, 2> covariance, Index port, const Plan& plan) {
    const In<double, 1> size = plan.moments.amplitude[port];
    const double sending = real(plan.count() - std::ranges::count(size, 0));
    Factors found{Scratch<Complex, 2>(plan.kinds(), plan.count())};
    fit_ramp(covariance, size, plan, found);
    for (Index m = 0; m < plan.count(); ++m) {
        found.values(0, m) = 1;
        found.values(1, m) = turn(found.shift * real(plan.moments.times[m]) / 2);
    }
    const double fitted = std::log(offset(found.shift) * std::sqrt(2 * PI / found.sharpness));
    found.belief[1] = sending > 1 ? OFFSET + std::min(fitted, 0.0) : -HUGE_VAL;
    if (plan.kinds() > 2) fit_free(covariance, size, sending, found);
    return found;
}

}  // namespace beamscore::motion
