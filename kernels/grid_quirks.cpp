// The odds of each quirk, and of noisy directions. The twins are in method/grid/explain/odds.py and
// directions.py.

#include <numeric>
#include <vector>

#include "elementary.hpp"
#include "products.hpp"

namespace beamscore {
namespace {

using namespace simd;

// The median of those that count, or of all if none does.
float middle(const float* values, const bool* counts, Index length, std::vector<float>& room) {
    Index n = 0;
    for (Index p = 0; p < length; ++p) room[n] = values[p], n += counts[p] ? 1 : 0;
    if (!n) std::copy_n(values, n = length, room.begin());
    std::nth_element(room.begin(), room.begin() + n / 2, room.begin() + n);
    return room[n / 2];
}

// The trace of xᴴ·x and the sum of its squares, for x [samples, antennas].
std::pair<double, double> moments(const Planes& x, Index samples, Index antennas,
                                  const Planes& gram) {
    multiply(left(x).transposed(), x, gram, antennas, samples, antennas, true);
    double trace = 0, squares = 0;
    for (Index a = 0; a < antennas; ++a) {
        trace += gram.re(a)[a];
        for (Index b = 0; b < antennas; ++b)
            squares += std::norm(std::complex<double>(gram.at(a, b)));
    }
    return {trace, squares};
}

// As many independent looks as the antennas are, over their count.
float independence(In<Complex, 3> residual, Index step, double faintest) {
    const Index length = residual[0].size(), antennas = residual.shape[0];
    double trace = faintest, squares = faintest * faintest;
    for (Index a = 0; a < antennas; a += step) {
        for (Index b = 0; b <= a; b += step) {
            const float *u = parts(residual[a].data), *v = parts(residual[b].data);
            float re = 0, im = 0;
#pragma omp simd reduction(+ : re, im)
            for (Index i = 0; i < length; ++i) {
                re += u[2 * i] * v[2 * i] + u[2 * i + 1] * v[2 * i + 1];
                im += u[2 * i] * v[2 * i + 1] - u[2 * i + 1] * v[2 * i];
            }
            trace += a == b ? re : 0;
            squares += (a == b ? 1 : 2) * std::norm(std::complex<double>(re, im));
        }
    }
    const Index count = (antennas + step - 1) / step;
    return static_cast<float>(std::min(trace * trace / squares / static_cast<double>(count), 1.0));
}

auto place_odds(In<Complex, 4> residual, Index step, In<double, 2> jumps, In<Complex, 2> crosses,
                In<double, 1> noise, In<float, 1> pilots, In<bool, 1> inside, In<float, 2> belief,
                double usual_fit, double faintest) {
    const auto [grids, antennas, rows, positions] = residual.shape;
    require(step > 0 && antennas > 0 && positions > 0, "counts must be positive");
    require_shape("jumps", jumps, grids, positions);
    require_shape("crosses", crosses, grids, positions);
    require_shape("noise", noise, grids);
    require_shape("pilots", pilots, positions);
    require_shape("inside", inside, positions);
    require_shape("belief", belief, 3, positions);
    auto odds = empty<float>(grids, 3, positions);
    auto excesses = zeros<float>(grids, positions);
    {
        const Unlocked unlocked;
        std::vector<float> looks(positions), room(positions + 1), size(positions);
        const auto used = std::make_unique<bool[]>(positions);
        const Index count = (antennas + step - 1) / step;
        for (Index p = 0; p < positions; ++p) {
            used[p] = pilots[p] > 0;
            looks[p] = std::max(pilots[p] * static_cast<float>(count), 1.0F);
        }
        for (Index g = 0; g < grids; ++g) {
            float *spur = odds(g, 0).data, *jump = odds(g, 1).data, *rotation = odds(g, 2).data;
            float* excess = excesses[g].data;
            for (Index a = 0; a < antennas; a += step) {
                for (Index r = 0; r < rows; ++r) {
                    const Complex* own = residual(g, a, r).data;
                    for (Index p = 0; p < positions; ++p) excess[p] += squared(own[p]);
                }
            }
            const float apart = independence(residual[g], step, faintest);
            const auto level = static_cast<float>(std::max(noise[g], faintest));
            const Complex* cross = crosses[g].data;
            for (Index p = 0; p < positions; ++p) {
                spur[p] = excess[p] / looks[p];
                size[p] = std::sqrt(squared(cross[p])) * (2 / level);
                rotation[p] = size[p] + cross[p].real() * (2 / level);
            }
            const float floor = std::max(level, middle(spur, used.get(), positions, room));
            const float misfit = std::max(
                middle(rotation, inside.data, positions, room) / static_cast<float>(usual_fit),
                1.0F);
            const double *cut = jumps[g].data, all = std::reduce(cut, cut + positions);
            const double mean = std::max(all / static_cast<double>(positions), 0.0);
            for (Index p = 0; p < positions; ++p) {
                jump[p] =
                    static_cast<float>(cut[p] - (inside[p] ? mean : 0)) * apart + belief(1, p);
            }
            const float *in_spur = belief[0].data, *in_rotation = belief[2].data;
#pragma omp simd
            for (Index p = 0; p < positions; ++p) {
                const float ratio = spur[p] > floor ? spur[p] / floor : 1;
                spur[p] = apart * looks[p] * (ratio - 1 - quick_log(ratio)) + in_spur[p];
                rotation[p] = rotation[p] / misfit + in_rotation[p] -
                              quick_log(1 + 2 * std::numbers::pi_v<float> * size[p]) / 2;
            }
        }
    }
    return std::tuple{std::move(odds), std::move(excesses)};
}
KERNEL(place_odds);

Result<double, 2> residual_figures(In<Complex, 3> residual, In<std::int64_t, 1> at,
                                   In<std::int64_t, 1> counts) {
    const auto [grids, antennas, length] = residual.shape;
    require(antennas > 0, "there must be antennas");
    require_shape("counts", counts, grids);
    require_indices(at, length, "at must be within the residual");
    require_indices(counts, at.shape[0] + 1, "counts must be within at");
    auto figures = zeros<double>(grids, 2);
    const Unlocked unlocked;
    const Planes gram(antennas, antennas);
    std::vector<float> powers(antennas);
    for (Index g = 0; g < grids; ++g) {
        const Index count = counts[g], kept = count - count / 10;
        std::vector<std::pair<float, Index>> samples(count);
        for (Index i = 0; i < count; ++i) samples[i].second = at[i * at.shape[0] / count];
        for (Index a = 0; a < antennas; ++a) {
            for (auto& [power, place] : samples) power += squared(residual(g, a, place));
        }
        for (auto& sample : samples) sample.first = std::isnan(sample.first) ? 0 : sample.first;
        if (kept < count) std::nth_element(samples.begin(), samples.begin() + kept, samples.end());
        const Planes x(kept, antennas);
        for (Index a = 0; a < antennas; ++a) {
            for (Index i = 0; i < kept; ++i) x.set(i, a, residual(g, a, samples[i].second));
        }
        const auto [trace, squares] = moments(x, kept, antennas, gram);
        for (Index a = 0; a < antennas; ++a) powers[a] = gram.re(a)[a];
        std::nth_element(powers.begin(), powers.begin() + (antennas - 1) / 2, powers.end());
        figures(g, 0) =
            *std::max_element(powers.begin(), powers.end()) / (powers[(antennas - 1) / 2] + 1e-30);
        figures(g, 1) = squares / (trace * trace + 1e-60);
    }
    return figures;
}
KERNEL(residual_figures);

}  // namespace
}  // namespace beamscore
