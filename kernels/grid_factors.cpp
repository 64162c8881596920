// The likeliest factor for each moment. The twins are in method/grid/time/factors.py.

#include <vector>

#include "grid_priors.hpp"
#include "turns.hpp"

namespace beamscore {
namespace {

using Precise = std::complex<double>;
constexpr double PI = std::numbers::pi;

auto likeliest_ramp(In<Precise, 4> covariance, In<double, 2> amplitude, In<std::int64_t, 1> times,
                    In<double, 1> shifts, In<double, 1> belief) {
    const Index grids = covariance.shape[0], count = shifts.shape[0];
    const auto [ports, moments] = amplitude.shape;
    require(count > 1 && moments > 0, "there must be two shifts and a moment");
    require_shape("covariance", covariance, grids, ports, moments, moments);
    require_shape("times", times, moments);
    require_shape("belief", belief, count);
    require_indices(times, 1 << 16, "times must be within a frame");
    auto shift = empty<double>(grids, ports), sharpness = empty<double>(grids, ports);
    {
        const Unlocked unlocked;
        const double step = shifts[1] - shifts[0];
        const double least = std::exp(2 * *std::max_element(belief.data, belief.data + count));
        std::vector<Precise> sums(*std::max_element(times.data, times.data + moments) + 1);
        std::vector<double> score(count);
        const simd::Planes ramp(1, count);
        for (Index i = 0; i < grids * ports; ++i) {
            const auto own = covariance(i / ports, i % ports);
            const auto size = amplitude[i % ports];
            std::ranges::fill(sums, 0);
            for (Index a = 0; a < moments; ++a) {
                for (Index b = 0; b < moments; ++b) {
                    if (times[a] > times[b])
                        sums[times[a] - times[b]] += own(a, b) * (2 * size[a] * size[b]);
                }
            }
            std::copy_n(belief.data, count, score.begin());
            for (Index lag = 1; lag < std::ssize(sums); ++lag) {
                if (sums[lag] == 0.0) continue;
                turns(static_cast<double>(lag) / 2, shifts.data, count, ramp.re(0), ramp.im(0));
                for (Index s = 0; s < count; ++s) {
                    score[s] += sums[lag].real() * ramp.re(0)[s] + sums[lag].imag() * ramp.im(0)[s];
                }
            }
            double best = shifts[std::ranges::max_element(score) - score.begin()], curvature = 0;
            for (int round = 0; round < 2; ++round) {
                double slope = 0;
                curvature = 0;
                for (Index lag = 1; lag < std::ssize(sums); ++lag) {
                    if (sums[lag] == 0.0) continue;
                    const double angle = PI * static_cast<double>(lag);
                    const Precise term = sums[lag] * std::polar(1.0, -best * angle);
                    curvature += term.real() * angle * angle;
                    slope += term.imag() * angle;
                }
                curvature = std::max(curvature, 0.0) + least;
                best += std::clamp(slope / curvature, -std::abs(step), std::abs(step));
            }
            shift.data[i] = best;
            sharpness.data[i] = curvature;
        }
    }
    return std::tuple{std::move(shift), std::move(sharpness)};
}
KERNEL(likeliest_ramp);

auto factors_of(In<double, 2> shift, In<double, 2> sharpness,
                std::optional<In<double, 3>> strengths, std::optional<In<Precise, 4>> vectors,
                In<double, 2> amplitude, In<std::int64_t, 1> times, double driving,
                double in_offset, double in_quirk) {
    const auto [grids, ports] = shift.shape;
    const Index moments = times.shape[0], kinds = vectors ? 4 : 2;
    require(moments > 0 && strengths.has_value() == vectors.has_value(), "give both or neither");
    require_shape("sharpness", sharpness, grids, ports);
    require_shape("amplitude", amplitude, ports, moments);
    if (strengths) require_shape("strengths", *strengths, grids, ports, moments);
    if (vectors) require_shape("vectors", *vectors, grids, ports, moments, moments);
    auto values = empty<Complex>(grids, ports, kinds, moments);
    auto beliefs = zeros<double>(grids, ports, kinds);
    auto blurs = zeros<double>(grids, ports);
    {
        const Unlocked unlocked;
        std::vector<Precise> own(moments);
        for (Index i = 0; i < grids * ports; ++i) {
            const Index g = i / ports, t = i % ports;
            const auto size = amplitude[t];
            const auto count =
                static_cast<double>(moments - std::count(size.data, size.data + moments, 0));
            const auto value = values(g, t);
            for (Index m = 0; m < moments; ++m) {
                value(0, m) = 1;
                value(1, m) = turn(shift(g, t) * static_cast<double>(times[m]) / 2);
            }
            const double fitted =
                std::log(offset(shift(g, t), driving) * std::sqrt(2 * PI / sharpness(g, t)));
            beliefs(g, t, 1) = count > 1 ? in_offset + std::min(fitted, 0.0) : -HUGE_VAL;
            if (!vectors || !strengths) continue;

            Precise total = 0;
            for (Index m = 0; m < moments; ++m) {
                const Precise turned =
                    (*vectors)(g, t, m, moments - 1) * Precise(std::conj(value(1, m)));
                total += own[m] = size[m] != 0 ? turned / size[m] : 0;
            }
            std::array<double, 2> wander{};
            for (Index m = 0; m < moments; ++m) {
                own[m] *= std::polar(1.0, -std::arg(total));
                const double angle = size[m] != 0 ? std::arg(own[m]) : 0;
                wander[0] += std::pow(angle * size[m], 2);
                wander[1] += std::pow((std::abs(own[m]) - 1) * size[m], 2);
                value(2, m) = turn(angle / (2 * PI)) * value(1, m);
                value(3, m) = Complex(own[m]) * value(1, m);
            }
            const double blur = count / (2 * (*strengths)(g, t, moments - 1) + 1e-9);
            double cost = 0;
            for (Index kind = 0; kind < 2; ++kind) {
                cost +=
                    (count - 1) / 2 * (std::log(std::max(wander[kind] / blur, 1.0)) + 1) - in_quirk;
                beliefs(g, t, 2 + kind) = count > 2 ? -cost : -HUGE_VAL;
            }
            blurs(g, t) = std::min(blur, 1.0);
        }
    }
    return std::tuple{std::move(values), std::move(beliefs), std::move(blurs)};
}
KERNEL(factors_of);

}  // namespace
}  // namespace beamscore
