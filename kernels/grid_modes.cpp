// What the weights of motion imply. The twins are in method/grid/time/implied.py.

#include <vector>

#include "grid_priors.hpp"
#include "simd.hpp"

namespace beamscore {
namespace {

using Precise = std::complex<double>;
constexpr double PI = std::numbers::pi;

auto moment_covariances(In<double, 4> weights, In<Complex, 4> factors, In<double, 2> shift,
                        In<double, 2> correlation, In<std::int64_t, 1> times,
                        In<double, 2> amplitude) {
    const auto [grids, ports, kinds, spreads] = weights.shape;
    const Index moments = times.shape[0], lags = correlation.shape[1], symbols = lags / 2;
    require(kinds >= 2, "there must be two factors");
    require_shape("factors", factors, grids, ports, kinds, moments);
    require_shape("shift", shift, grids, ports);
    require_shape("correlation", correlation, spreads, 2 * symbols);
    require_shape("amplitude", amplitude, ports, moments);
    require_indices(times, lags, "times must be within the correlation");
    auto smooth = empty<Precise>(grids, ports, moments, moments);
    auto cross = empty<Precise>(grids, ports, symbols, moments);
    auto free = zeros<Precise>(grids, ports, moments, moments);
    {
        const Unlocked unlocked;
        std::vector<double> mixed(kinds * lags);
        std::vector<Precise> by_lag(lags), unit(moments);
        for (Index i = 0; i < grids * ports; ++i) {
            const Index g = i / ports, t = i % ports;
            std::ranges::fill(mixed, 0);
            for (Index j = 0; j < kinds * spreads; ++j) {
                const double weight = weights(g, t).data[j], *own = correlation[j % spreads].data;
                for (Index l = 0; l < lags; ++l) mixed[j / spreads * lags + l] += weight * own[l];
            }
            const Precise step = std::polar(1.0, PI * shift(g, t));
            Precise turned = 1;
            for (Index l = 0; l < lags; ++l, turned *= step)
                by_lag[l] = mixed[l] + mixed[lags + l] * turned;
            const auto size = amplitude[t];
            const auto with = [&](Index time, Index m) {
                const Precise value = by_lag[std::abs(time - times[m])] * size[m];
                return time < times[m] ? std::conj(value) : value;
            };
            for (Index m = 0; m < moments; ++m) {
                for (Index n = 0; n < moments; ++n)
                    smooth(g, t, n, m) = size[n] * with(times[n], m);
                for (Index s = 0; s < symbols; ++s) cross(g, t, s, m) = with(2 * s, m);
            }
            for (Index k = 2; k < kinds; ++k) {
                double norm = 1e-40;
                for (Index m = 0; m < moments; ++m)
                    norm += std::norm(unit[m] = Precise(factors(g, t, k, m)) * size[m]);
                for (Index n = 0; n < moments; ++n) {
                    for (Index m = 0; m < moments; ++m) {
                        const double alike = mixed[k * lags + std::abs(times[n] - times[m])] / norm;
                        free(g, t, n, m) += alike * unit[n] * std::conj(unit[m]);
                    }
                }
            }
        }
    }
    return std::tuple{std::move(smooth), std::move(cross), std::move(free)};
}
KERNEL(moment_covariances);

auto motion_doubts(In<double, 4> weights, In<double, 2> free, In<std::int64_t, 1> kept,
                   In<double, 2> blur, In<double, 2> shift, In<double, 2> sharpness,
                   In<float, 4> deviation, In<double, 1> gap, In<double, 2> between,
                   In<double, 1> beyond, In<bool, 2> too_fast, double driving) {
    const auto [grids, ports, kinds, spreads] = weights.shape;
    const Index modes = deviation.shape[1], symbols = beyond.shape[0];
    require(kinds >= 2, "there must be two factors");
    for (const auto& each : {free, blur, shift, sharpness})
        require_shape("a figure", each, grids, ports);
    require_shape("kept", kept, grids);
    require_shape("deviation", deviation, ports, modes, spreads, symbols);
    require_shape("gap", gap, ports);
    require_shape("between", between, ports, symbols);
    require_shape("too_fast", too_fast, ports, spreads);
    for (Index g = 0; g < grids; ++g)
        require(0 < kept[g] && kept[g] <= modes, "kept must count modes");
    auto unexplained = zeros<double>(grids, ports, symbols);
    auto aliased = zeros<double>(grids, ports), offsets = empty<double>(grids, ports);
    {
        const Unlocked unlocked;
        for (Index i = 0; i < grids * ports; ++i) {
            const Index g = i / ports, t = i % ports;
            double *left = unexplained(g, t).data, turned = 0;
            const double apart = gap[t] > 1 ? 1 : 0, loose = free(g, t);
            for (Index s = 0; s < spreads; ++s) {
                const double weight = weights(g, t, 0, s) + weights(g, t, 1, s);
                const float *some = deviation(t, kept[g] - 1, s).data,
                            *all = deviation(t, modes - 1, s).data;
                for (Index n = 0; n < symbols; ++n)
                    left[n] += weight * ((1 - loose) * some[n] + loose * all[n]);
                turned += weights(g, t, 1, s);
                aliased(g, t) += too_fast(t, s) ? weight * apart : 0;
            }
            const double other = offset(1 / gap[t] - std::abs(shift(g, t)), driving);
            const double mistaken = turned * other / (other + offset(shift(g, t), driving)) * apart;
            for (Index n = 0; n < symbols; ++n) {
                const double sum = left[n] * left[n] + 4 * mistaken * mistaken * between(t, n) +
                                   turned / sharpness(g, t) * beyond[n];
                left[n] = std::min(sum, 1.5) + loose * blur(g, t);
            }
            aliased(g, t) += mistaken;
            offsets(g, t) = turned * shift(g, t);
        }
    }
    return std::tuple{std::move(unexplained), std::move(aliased), std::move(offsets)};
}
KERNEL(motion_doubts);

}  // namespace
}  // namespace beamscore
