// A grid's tiles as looks, and its strongest delay. The twins are in method/grid/explain/looks.py.

#include "products.hpp"

namespace beamscore {
namespace {

using namespace simd;

auto tile_looks(In<Complex, 3> y, In<std::int64_t, 2> elements, Index stride) {
    const auto [grids, antennas, length] = y.shape;
    const auto [tiles, size] = elements.shape;
    require(stride > 0, "stride must be positive");
    require_indices(elements, length, "elements must be within y");
    const Index count = (antennas * tiles + stride - 1) / stride;
    auto looks = empty<Complex>(grids, count, size), covariance = empty<Complex>(grids, size, size);
    auto energy = zeros<double>(grids);
    {
        const Unlocked unlocked;
        const Planes planar(count, size), products(size, size);
        for (Index g = 0; g < grids; ++g) {
            for (Index look = 0; look < count; ++look) {
                const Complex* from = y(g, look * stride / tiles).data;
                const std::int64_t* at = elements[look * stride % tiles].data;
                Complex* to = looks(g, look).data;
                for (Index e = 0; e < size; ++e) to[e] = from[at[e]];
                planar.read(look, to, size);
            }
            multiply(left(planar).transposed(), planar, products, size, count, size, true);
            for (Index e = 0; e < size; ++e) {
                products.write(e, covariance(g, e).data, size);
                energy[g] += products.re(e)[e];
            }
        }
    }
    return std::tuple{std::move(looks), std::move(covariance), std::move(energy)};
}
KERNEL(tile_looks);

void add_path_powers(In<Complex, 2> covariance, In<std::int64_t, 1> order, In<std::int64_t, 1> lag,
                     In<Complex, 2> weights, In<float, 3> waves, InOut<float, 3> powers) {
    const Index grids = covariance.shape[0], pairs = order.shape[0];
    const Index lags = waves.shape[0], delays = waves.shape[2];
    require_shape("lag", lag, pairs);
    require_shape("weights", weights, 2, pairs);
    require_shape("waves", waves, lags, 2, delays);
    require_shape("powers", powers, grids, 2, delays);
    require_indices(order, covariance.shape[1], "order must be within the covariance");
    require_indices(lag, lags, "lag must be within the waves");
    const Unlocked unlocked;
    const auto sums = std::make_unique<Complex[]>(lags);
    for (Index g = 0; g < grids; ++g) {
        for (Index i = 0; i < 2; ++i) {
            std::fill_n(sums.get(), lags, Complex{});
            const Complex *entries = covariance[g].data, *weight = weights[i].data;
            for (Index p = 0; p < pairs; ++p)
                sums[lag.data[p]] += entries[order.data[p]] * weight[p];
            float* power = powers(g, i).data;
            for (Index l = 0; l < lags; ++l) {
                const float *re = waves(l, 0).data, *im = waves(l, 1).data;
                const float x = sums[l].real(), z = sums[l].imag();
#pragma omp simd
                for (Index d = 0; d < delays; ++d) power[d] += x * re[d] - z * im[d];
            }
        }
    }
}
KERNEL(add_path_powers);

auto likeliest_peak(In<float, 3> powers, In<double, 1> total, In<double, 1> belief,
                    In<double, 1> decisive, Index entries, double faintest) {
    const Index grids = powers.shape[0], delays = powers.shape[2];
    require(delays > 2, "powers must have three delays");
    require_shape("powers", powers, grids, 2, delays);
    require_shape("total", total, grids);
    require_shape("belief", belief, delays);
    require_shape("decisive", decisive, 2);
    auto place = empty<double>(grids), blur = empty<double>(grids);
    {
        const Unlocked unlocked;
        const auto count = static_cast<double>(entries);
        for (Index g = 0; g < grids; ++g) {
            const double energy = total[g] + faintest;
            std::array<double, 2> sharpness{};
            for (Index i = 0; i < 2; ++i) {
                const float* row = powers(g, i).data;
                const auto [low, high] = std::minmax_element(row, row + delays);
                sharpness[i] =
                    std::min(count / 2 / energy, decisive[i] / (*high - *low + faintest));
            }
            const float *still = powers(g, 0).data, *any = powers(g, 1).data;
            const auto power = [&](Index d) {
                return (static_cast<double>(still[d]) + any[d]) / 2;
            };
            Index best = 1;
            double most = -HUGE_VAL;
            for (Index d = 1; d < delays - 1; ++d) {
                const bool peak = power(d) >= power(d - 1) && power(d) >= power(d + 1);
                const double score = sharpness[0] * still[d] + sharpness[1] * any[d] + belief[d] +
                                     (peak ? decisive[0] : 0);
                if (score > most) most = score, best = d;
            }
            const double before = power(best - 1), at = power(best), after = power(best + 1);
            const double curvature = std::max(2 * at - before - after, 1e-20);
            place[g] = static_cast<double>(best) +
                       std::clamp((after - before) / (2 * curvature), -0.5, 0.5);
            blur[g] = std::sqrt(std::max(energy - at, faintest * energy) / count / curvature);
        }
    }
    return std::tuple{std::move(place), std::move(blur)};
}
KERNEL(likeliest_peak);

}  // namespace
}  // namespace beamscore
