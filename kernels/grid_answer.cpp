// The network's responses and the explanations' mean, into one channel. The twins are in
// method/grid/denoise/blend.py and method/grid/back.py.

#include <vector>

#include "elementary.hpp"
#include "simd.hpp"

namespace beamscore {
namespace {

using namespace simd;

// out = Σ factors[i]·rows[i], for rows that are `stride` apart.
template <class T>
void combine(const Complex* factors, Index count, const Complex* rows, Index stride, Index length,
             T* out) {
    for (Index i = 0; i < count; ++i) {
        const float x = factors[i].real(), y = factors[i].imag(), *row = parts(rows + i * stride);
#pragma omp simd
        for (Index p = 0; p < length; ++p) {
            out[2 * p] = (i ? out[2 * p] : 0) + (x * row[2 * p] - y * row[2 * p + 1]);
            out[2 * p + 1] = (i ? out[2 * p + 1] : 0) + (x * row[2 * p + 1] + y * row[2 * p]);
        }
    }
}

// Of visit(grid, stream, response, mean), which returns a weighted sum: its mean over the antennas.
template <class Responses>
Result<float, 2> over_responses(Responses responses, In<Complex, 5> h, In<Complex, 4> modes,
                                In<float, 1> weights, auto visit) {
    const auto [grids, antennas, ports, rows, positions] = h.shape;
    const Index kept = modes.shape[2];
    require_shape("responses", responses, grids, antennas, ports * kept, responses.shape[3]);
    require_shape("modes", modes, grids, ports, kept, rows);
    require_shape("weights", weights, positions);
    require(positions <= responses.shape[3], "responses must span the positions");
    auto means = zeros<float>(grids, ports * kept);
    const Unlocked unlocked;
    std::vector<float> mean(2 * positions), doubled(2 * positions);
    for (Index i = 0; i < 2 * positions; ++i)
        doubled[i] = weights[i / 2] / static_cast<float>(antennas);
    for (Index i = 0; i < grids * antennas; ++i) {
        const Index g = i / antennas, a = i % antennas;
        for (Index s = 0; s < ports * kept; ++s) {
            combine(modes(g, s / kept, s % kept).data, rows, h(g, a, s / kept).data, positions,
                    positions, mean.data());
            means(g, s) += visit(g, s, parts(responses(g, a, s).data), mean.data(), doubled.data(),
                                 2 * positions);
        }
    }
    return means;
}

Result<float, 2> distances(In<Complex, 4> responses, In<Complex, 5> h, In<Complex, 4> modes,
                           In<float, 1> weights) {
    const auto visit = [](Index, Index, const float* own, const float* mean, const float* weight,
                          Index count) {
        float total = 0;
#pragma omp simd reduction(+ : total)
        for (Index i = 0; i < count; ++i)
            total += weight[i] * (mean[i] - own[i]) * (mean[i] - own[i]);
        return total;
    };
    return over_responses(responses, h, modes, weights, visit);
}
KERNEL(distances);

Result<float, 2> move_to_mean(InOut<Complex, 4> responses, In<Complex, 5> h, In<Complex, 4> modes,
                              In<float, 1> weights, In<float, 2> trust) {
    require_shape("trust", trust, responses.shape[0], responses.shape[2]);
    const auto visit = [&](Index g, Index s, float* own, const float* mean, const float* weight,
                           Index count) {
        const float theirs = 1 - trust(g, s);
        float total = 0;
#pragma omp simd reduction(+ : total)
        for (Index i = 0; i < count; ++i) {
            own[i] += theirs * (mean[i] - own[i]);
            total += weight[i] * own[i] * own[i];
        }
        return total;
    };
    return over_responses(responses, h, modes, weights, visit);
}
KERNEL(move_to_mean);

template <class T>
void write_channel(In<Complex, 5> responses, In<Complex, 4> weights, In<std::int64_t, 1> places,
                   In<Complex, 2> factor, In<double, 1> unit, In<std::int64_t, 1> some,
                   Index first_antenna, Index end_antenna, InOut<std::complex<T>, 5> h) {
    const auto [grids, antennas, ports, modes, length] = responses.shape;
    const Index symbols = weights.shape[2], count = places.shape[0];
    require(modes > 0, "there must be a mode");
    require(0 <= first_antenna && first_antenna <= end_antenna && end_antenna <= antennas,
            "the antennas must be within h");
    require_shape("weights", weights, grids, ports, symbols, modes);
    require_shape("factor", factor, grids, count);
    require_shape("unit", unit, grids);
    require_shape("some", some, grids);
    require_shape("h", h, h.shape[0], antennas, ports, symbols, count);
    require_indices(places, length, "places must be within the responses");
    require_indices(some, h.shape[0], "some must be within h");
    const Unlocked unlocked;
    std::vector<Index> runs;  // Where the places stop following each other.
    for (Index n = 1; n <= count; ++n) {
        if (n == count || places[n] != places[n - 1] + 1) runs.push_back(n);
    }
    std::vector<Complex> placed(modes * count);
    std::vector<float> row(2 * count);
    for (Index g = 0; g < grids; ++g) {
        const auto scale = static_cast<T>(unit[g]);
        for (Index i = first_antenna * ports; i < end_antenna * ports; ++i) {
            for (Index m = 0; m < modes; ++m) {
                for (Index r = 0, first = 0; r < std::ssize(runs); first = runs[r++]) {
                    const float* a =
                        parts(responses(g, i / ports, i % ports, m).data + places[first]);
                    const float* b = parts(factor[g].data + first);
                    float* to = parts(&placed[m * count + first]);
                    const Index run = runs[r] - first;
#pragma omp simd
                    for (Index n = 0; n < run; ++n) {
                        to[2 * n] = a[2 * n] * b[2 * n] - a[2 * n + 1] * b[2 * n + 1];
                        to[2 * n + 1] = a[2 * n] * b[2 * n + 1] + a[2 * n + 1] * b[2 * n];
                    }
                }
            }
            for (Index s = 0; s < symbols; ++s) {
                combine(weights(g, i % ports, s).data, modes, placed.data(), count, count,
                        row.data());
                T* out = reinterpret_cast<T*>(h(some[g], i / ports, i % ports, s).data);
                for (Index n = 0; n < 2 * count; ++n) out[n] = scale * row[n];
            }
        }
    }
}
KERNEL_IN_BOTH_PRECISIONS(write_channel);

Result<double, 4> error_grid(In<double, 3> error, In<double, 2> power, In<float, 3> distance,
                             In<double, 2> growth, In<double, 2> relative,
                             In<double, 1> unstructured, In<double, 1> unit, Index furthest) {
    const auto [grids, ports, symbols] = error.shape;
    const Index count = distance.shape[2];
    require_shape("distance", distance, 2, ports, count);
    for (const auto& each : {power, growth, relative})
        require_shape("a figure", each, grids, ports);
    for (const auto& each : {unstructured, unit}) require_shape("a figure", each, grids);
    auto err_var = empty<double>(grids, ports, symbols, count);
    const Unlocked unlocked;
    std::vector<double> lost(count);
    for (Index i = 0; i < grids * ports; ++i) {
        const Index g = i / ports, t = i % ports;
        for (Index n = 0; n < count; ++n) {
            const double away = distance(0, t, n);
            const double added =
                away != 0 ? (std::pow(1 + growth(g, t) * away, 2) - 1) * relative(g, t) : 0;
            const double far = away > static_cast<double>(furthest) ? 1 : added / (1 + added);
            lost[n] = std::max(far, distance(1, t, n) > 0 ? unstructured[g] : 0);
        }
        for (Index s = 0; s < symbols; ++s) {
            const double scale = unit[g] * unit[g], near = error(g, t, s);
            const double rest = std::max(power(g, t) - near, 0.0);
            double* out = err_var(g, t, s).data;
            for (Index n = 0; n < count; ++n) out[n] = (near + rest * lost[n]) * scale;
        }
    }
    return err_var;
}
KERNEL(error_grid);

}  // namespace
}  // namespace beamscore
