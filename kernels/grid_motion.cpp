// The weight of each kind of motion. The twins are in method/grid/time/evidence.py.

#include <numeric>
#include <vector>

#include "elementary.hpp"
#include "products.hpp"

namespace beamscore {
namespace {

using namespace simd;
using Precise = std::complex<double>;

auto strongest_looks(In<Complex, 5> spectrum, Index halo, In<float, 3> merging,
                     In<double, 2> allowed, In<double, 1> chance, Index count) {
    const auto [grids, antennas, ports, rows, length] = spectrum.shape;
    const Index moments = merging.shape[1], delays = (length + 1) / 2 - halo;
    require(halo >= 0 && 0 < count && count <= delays, "count must be within the delays");
    require_shape("merging", merging, ports, moments, rows);
    require_shape("allowed", allowed, grids, 2);
    require_shape("chance", chance, ports);
    auto z = zeros<Complex>(grids, ports, count, antennas, moments);
    auto power = empty<float>(grids, ports, count);
    auto covariance = zeros<Precise>(grids, ports, moments, moments);
    {
        const Unlocked unlocked;
        std::vector<Complex> merged(delays);
        std::vector<float> energy(delays);
        std::vector<Index> order(delays);
        for (Index i = 0; i < grids * ports; ++i) {
            const Index g = i / ports, t = i % ports;
            std::ranges::fill(energy, 0.0F);
            for (Index j = 0; j < antennas * moments; ++j) {
                std::ranges::fill(merged, 0.0F);
                for (Index r = 0; r < rows; ++r) {
                    const float weight = merging(t, j % moments, r);
                    const Complex* row = spectrum(g, j / moments, t, r).data + halo;
                    for (Index d = 0; weight != 0 && d < delays; ++d)
                        merged[d] += weight * row[2 * d];
                }
                for (Index d = 0; d < delays; ++d) energy[d] += squared(merged[d]);
            }
            for (Index d = 0; d < delays; ++d) {
                const auto at = static_cast<double>(d);
                const bool counts = allowed(g, 0) <= at && at <= allowed(g, 1) && energy[d] > 0;
                energy[d] = counts ? energy[d] / static_cast<float>(antennas) : 0;
            }
            std::iota(order.begin(), order.end(), 0);
            std::partial_sort(order.begin(), order.begin() + count, order.end(),
                              [&](Index a, Index b) {
                                  return energy[a] > energy[b] || (energy[a] == energy[b] && a < b);
                              });
            for (Index n = 0; n < count; ++n) {
                const float own = std::max(energy[order[n]] - static_cast<float>(chance[t]), 0.01F);
                const double weight = (power(g, t, n) = own) / (1 + own);
                for (Index a = 0; a < antennas; ++a) {
                    Complex* look = z(g, t, n, a).data;
                    const Complex* first = spectrum(g, a, t).data + halo + 2 * order[n];
                    for (Index m = 0; m < moments; ++m) {
                        const float* weights = merging(t, m).data;
                        for (Index r = 0; r < rows; ++r) look[m] += weights[r] * first[r * length];
                    }
                    for (Index m = 0; m < moments; ++m) {
                        Precise* row = covariance(g, t, m).data;
                        const Precise factor = Precise(look[m]) * weight;
                        for (Index k = 0; k < moments; ++k)
                            row[k] += factor * Precise(std::conj(look[k]));
                    }
                }
            }
        }
    }
    return std::tuple{std::move(z), std::move(power), std::move(covariance)};
}
KERNEL(strongest_looks);

// What a still channel with a gain for each moment leaves of the looks at one delay.
double left_by_gains(In<Complex, 2> looks, In<Complex, 1> gains, In<double, 1> amplitude,
                     double power) {
    double norm = 1e-40, left = 0;
    for (Index m = 0; m < gains.shape[0]; ++m) norm += std::norm(Precise(gains[m]) * amplitude[m]);
    for (Index a = 0; a < looks.shape[0]; ++a) {
        Precise along = 0;
        for (Index m = 0; m < gains.shape[0]; ++m) {
            along += Precise(looks(a, m)) * Precise(std::conj(gains[m])) * amplitude[m];
            left += std::norm(Precise(looks(a, m)));
        }
        left -= std::norm(along) / norm * power / (1 + power);
    }
    return left + static_cast<double>(looks.shape[0]) * std::log1p(power);
}

Result<double, 4> motion_likelihood(In<Complex, 5> z, In<float, 3> power, In<Complex, 4> factors,
                                    In<float, 3> vectors, In<float, 3> values,
                                    In<double, 2> amplitude) {
    const auto [grids, ports, delays, antennas, moments] = z.shape;
    const Index kinds = factors.shape[2], spreads = values.shape[1], size = spreads * moments;
    const Index turning = std::min<Index>(kinds, 3);
    require(kinds <= 4 && delays > 0 && spreads > 0,
            "there must be delays, spreads and few factors");
    require_shape("power", power, grids, ports, delays);
    require_shape("factors", factors, grids, ports, kinds, moments);
    require_shape("vectors", vectors, ports, moments, size);
    require_shape("values", values, ports, spreads, moments);
    require_shape("amplitude", amplitude, ports, moments);
    auto likelihood = zeros<double>(grids, ports, kinds, spreads);
    const Unlocked unlocked;
    const Matrix basis(moments, size), along(2 * turning * antennas, size), costs(turning, size);
    const Planes undone(turning * antennas, moments), terms(1, size);
    for (Index t = 0; t < ports; ++t) {
        for (Index m = 0; m < moments; ++m) std::copy_n(vectors(t, m).data, size, basis[m]);
        for (Index g = 0; g < grids; ++g) {
            std::fill_n(costs[0], turning * costs.stride, 0.0F);
            const float *each = power(g, t).data, most = *std::max_element(each, each + delays);
            for (Index d = 0; d < delays; ++d) {
                for (Index row = 0; row < turning * antennas; ++row) {
                    const Complex *look = z(g, t, d, row % antennas).data,
                                  *factor = factors(g, t, row / antennas).data;
                    for (Index m = 0; m < moments; ++m)
                        undone.set(row, m, look[m] * std::conj(factor[m]));
                }
                multiply({undone.re(0), undone.stride, 1}, basis[0], basis.stride, along[0],
                         along.stride, 2 * turning * antennas, moments, size);
                const float weight = std::sqrt(each[d] / most), *eigenvalues = values[t].data;
                float *noisy = terms.re(0), *volume = terms.im(0);
#pragma omp simd
                for (Index i = 0; i < size; ++i) {
                    noisy[i] = weight / (1 + each[d] * eigenvalues[i]);
                    volume[i] = weight * static_cast<float>(antennas) *
                                quick_log(1 + each[d] * eigenvalues[i]);
                }
                for (Index k = 0; k < turning; ++k) {
                    for (Index i = 0; i < size; i += LANES) {
                        Floats energy = {};
                        for (Index row = 2 * k * antennas; row < 2 * (k + 1) * antennas; ++row) {
                            energy += load(along[row] + i) * load(along[row] + i);
                        }
                        store(costs[k] + i,
                              load(costs[k] + i) + energy * load(noisy + i) + load(volume + i));
                    }
                }
                if (kinds < 4) continue;
                likelihood(g, t, 3, 0) -=
                    weight * left_by_gains(z(g, t, d), factors(g, t, 3), amplitude[t], each[d]);
            }
            for (Index s = 0; s < spreads; ++s) {
                for (Index k = 0; k < turning; ++k) {
                    likelihood(g, t, k, s) =
                        -std::reduce(costs[k] + s * moments, costs[k] + (s + 1) * moments, 0.0);
                }
                if (kinds > 3 && s) likelihood(g, t, 3, s) = -HUGE_VAL;
            }
        }
    }
    return likelihood;
}
KERNEL(motion_likelihood);

// Of `count` logarithms that are `stride` apart.
double log_sum(const double* logarithms, Index count, Index stride = 1) {
    double top = -HUGE_VAL;
    float total = 0;
    for (Index i = 0; i < count; ++i) top = std::max(top, logarithms[i * stride]);
    for (Index i = 0; i < count; ++i)
        total += quick_exp(static_cast<float>(logarithms[i * stride] - top));
    return top + quick_log(total);
}

Result<double, 4> motion_weights(In<double, 4> likelihood, In<double, 3> in_factors,
                                 In<double, 2> in_spreads, double apart) {
    const auto [grids, ports, kinds, spreads] = likelihood.shape;
    require(kinds >= 2 && spreads > 0, "there must be two factors and a spread");
    require_shape("in_factors", in_factors, grids, ports, kinds);
    require_shape("in_spreads", in_spreads, ports, spreads);
    auto weights = empty<double>(grids, ports, kinds, spreads);
    const Unlocked unlocked;
    std::vector<double> own(ports * spreads), all(spreads), belief(spreads);
    for (Index g = 0; g < grids; ++g) {
        std::ranges::fill(all, 0);
        for (Index t = 0; t < ports; ++t) {
            double* odds = weights(g, t).data;
            for (Index i = 0; i < kinds * spreads; ++i) {
                odds[i] = likelihood(g, t).data[i] + in_factors(g, t, i / spreads);
            }
            for (Index s = 0; ports > 1 && s < spreads; ++s) {
                all[s] += own[t * spreads + s] = log_sum(odds + s, kinds, spreads);
            }
        }
        for (Index t = 0; t < ports; ++t) {
            for (Index s = 0; s < spreads; ++s)
                belief[s] = in_spreads(t, s) + all[s] - own[t * spreads + s];
            const double others = log_sum(belief.data(), spreads);
            for (Index s = 0; ports > 1 && s < spreads; ++s) {
                const std::array either{belief[s] - others, in_spreads(t, s) + apart};
                belief[s] = log_sum(either.data(), 2);
            }
            double* odds = weights(g, t).data;
            for (Index i = 0; i < kinds * spreads; ++i) odds[i] += belief[i % spreads];
            const double smooth = log_sum(odds, 2 * spreads),
                         whole = log_sum(odds, kinds * spreads);
            for (Index i = 0; i < kinds * spreads; ++i) {
                odds[i] =
                    quick_exp(static_cast<float>(odds[i] - (i < 2 * spreads ? smooth : whole)));
            }
        }
    }
    return weights;
}
KERNEL(motion_weights);

}  // namespace
}  // namespace beamscore
