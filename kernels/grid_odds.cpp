// The odds of each quirk, and of noisy directions. The twin is method/grid/explain/odds.py.

#include "grid_priors.hpp"
#include "grid_seen.hpp"
#include "grid_steps.hpp"
#include "order.hpp"

namespace beamscore {
namespace {

using namespace simd;

CONSTANT(grid.explain.odds, ENOUGH);
CONSTANT(grid.explain.odds, USUAL_FIT);
CONSTANT(grid.explain.directions, SAMPLES);

struct Beliefs {
    In<float, 2> lone;
    In<float, 1> bundles;
    In<Int, 1> firsts, widths;
    Index end;
    FIELDS(lone, bundles, firsts, widths, end)

    void check() const {
        require_shape("lone", lone, 3, lone.shape[1]);
        require_lengths(bundles.size(), firsts, widths);
        require(0 <= end && end <= lone.shape[1], "end must be within the band");
        require_indices(firsts, end, "firsts must be before the end");
        require_indices(widths, end, "widths must be within the band");
    }
};

struct Evenness {
    Result<Int, 1> samples;
    Result<double, 1> loudest, unevenness;
    FIELDS(samples, loudest, unevenness)
    NAMED(grid.explain.directions, Evenness)
};

struct Odds {
    Result<float, 3> lone;
    Result<float, 2> bundles;
    Result<double, 1> best;
    Result<Complex, 2> cross;
    Result<float, 2> excess;
    Evenness evenness;
    FIELDS(lone, bundles, best, cross, excess, evenness)
    NAMED(grid.explain.odds, Odds)
};

// The median of those that count, or of all if none does.
float middle(const float* values, Index length, auto counts) {
    std::vector<float> some(length + 1);
    Index n = 0;
    for (Index p = 0; p < length; ++p) some[n] = values[p], n += counts(p) ? 1 : 0;
    return n ? nth_least(some.data(), n, n / 2) : nth_least(values, length, length / 2);
}

// As many independent looks as the antennas are, over their count.
float independence(In<Complex, 3> residual, Index step) {
    const Index length = residual[0].size(), antennas = residual.shape[0];
    double trace = FAINTEST, squares = FAINTEST * FAINTEST;
    for (Index a = 0; a < antennas; a += step) {
        for (Index b = 0; b <= a; b += step) {
            const Complex *u = residual[a].data, *v = residual[b].data;
            Floats re = {}, im = {};
            over_pairs(length, [&](auto at) { re += at(u) * at(v), im += times_i(at(u)) * at(v); });
            trace += a == b ? sum(re) : 0;
            squares += (a == b ? 1 : 2) * squared(Precise(sum(re), sum(im)));
        }
    }
    const Index count = (antennas + step - 1) / step;
    return single(std::min(trace * trace / squares / real(count), 1.0));
}

void fill_by_place(In<Complex, 3> residual, Index step, const std::vector<float>& cut, float noise,
                   const Tiling& tiling, In<float, 2> belief, const Odds& odds, Index g) {
    const Index antennas = residual.shape[0], rows = residual.shape[1],
                positions = residual.shape[2];
    float *spur = odds.lone(g, 0).data, *jump = odds.lone(g, 1).data,
          *rotation = odds.lone(g, 2).data;
    float* excess = odds.excess[g].data;
    std::vector<float> looks(positions), size(positions);
    for (Index a = 0; a < antennas; a += step) {
        for (Index r = 0; r < rows; ++r) {
            const Complex* own = residual(a, r).data;
            const auto* at = reinterpret_cast<const std::uint8_t*>(tiling.at[r].data);
#pragma omp simd
            for (Index p = 0; p < positions; ++p)
                excess[p] += squared(own[p]), looks[p] += single(at[p]);
        }
    }
    const Complex* cross = odds.cross[g].data;
#pragma omp simd
    for (Index p = 0; p < positions; ++p) {
        spur[p] = excess[p] / std::max(looks[p], 1.0F);
        size[p] = std::sqrt(squared(cross[p])) * (2 / noise);
        rotation[p] = size[p] + cross[p].real() * (2 / noise);
    }
    const auto* inside = reinterpret_cast<const std::uint8_t*>(tiling.inside.data);
    const float floor =
        std::max(noise, middle(spur, positions, [&](Index p) { return looks[p] > 0; }));
    const float usual = middle(rotation, positions, [&](Index p) { return inside[p] != 0; });
    const float misfit = std::max(usual / USUAL_FIT.single(), 1.0F),
                apart = independence(residual, step);
    const float mean =
        single(std::max(std::reduce(cut.begin(), cut.end(), 0.0) / real(positions), 0.0));
    const float *in_spur = belief[0].data, *in_jump = belief[1].data, *in_rotation = belief[2].data;
#pragma omp simd
    for (Index p = 0; p < positions; ++p) {
        const float ratio = spur[p] > floor ? spur[p] / floor : 1;
        spur[p] = apart * looks[p] * (ratio - 1 - quick_log(ratio)) + in_spur[p];
        jump[p] = (cut[p] - mean * single(inside[p])) * apart + in_jump[p];
        rotation[p] = rotation[p] / misfit + in_rotation[p] -
                      quick_log(1 + 2 * std::numbers::pi_v<float> * size[p]) / 2;
    }
}

void fill_by_way(const float* jump, const Beliefs& belief, View<float, 1> odds) {
    if (!odds.size()) return;
    const Index start = std::ranges::min(belief.firsts);
    std::vector<float> folded(belief.end);
    for (Index way = 0, width = 0; way < odds.size(); ++way) {
        if (belief.widths[way] != width) {
            width = belief.widths[way];
            std::fill_n(folded.begin(), width, 0.0F);
            for (Index first = start; width && first < belief.end; first += width) {
                const Index count = std::min(width, belief.end - first);
                for (Index p = 0; p < count; ++p) folded[p] += jump[first + p];
            }
        }
        odds[way] = belief.bundles[way] + folded[belief.firsts[way] - start];
    }
}

float largest(const float* values, Index count) {
    float most = -HUGE_VALF;
#pragma omp simd reduction(max : most)
    for (Index i = 0; i < count; ++i) most = values[i] > most ? values[i] : most;
    return most;
}

void fill_evenness(In<Complex, 3> residual, double absorbed, In<Int, 1> at, const Evenness& found,
                   Index g) {
    const Index antennas = residual.shape[0], all = at.size();
    const double left_over = real(all) * (1 - absorbed),
                 most = std::max<double>(SAMPLES, 4 * real(antennas));
    if (antennas == 1 || !(left_over >= 1)) return;
    const auto count = static_cast<Index>(std::min({left_over, most, real(all)}));
    std::vector<Index> places(count);
    std::vector<float> powers(std::max(count, antennas));
    for (Index i = 0; i < count; ++i) places[i] = at[i * all / count];
    for (Index a = 0; a < antennas; ++a) {
        const Complex* own = residual[a].data;
        for (Index i = 0; i < count; ++i) powers[i] += squared(own[places[i]]);
    }
    const Index kept = found.samples[g] = count - count / 10;
    const std::vector<Index> quiet = places_of_least(powers.data(), count, kept);
    const Planes x(kept, antennas), products(antennas, antennas);
    for (Index i = 0; i < kept; ++i) {
        const Complex* own = residual.data + places[quiet[i]];
        for (Index a = 0, apart = residual[0].size(); a < antennas; ++a)
            x.set(i, a, own[a * apart]);
    }
    gram(x, kept, antennas, products);
    double trace = 0, squares = 0;
    for (Index a = 0; a < antennas; ++a) {
        const float *re = products.re(a), *im = products.im(a);
        trace += powers[a] = re[a];
#pragma omp simd reduction(+ : squares)
        for (Index b = 0; b < antennas; ++b)
            squares += double{re[b]} * re[b] + double{im[b]} * im[b];
    }
    const float usual = nth_least(powers.data(), antennas, (antennas - 1) / 2);
    found.loudest[g] = largest(powers.data(), antennas) / (usual + 1e-30);
    found.unevenness[g] = squares / (trace * trace + 1e-60);
}

Odds quirk_odds(In<Complex, 4> y, const PosteriorOf<In>& found, const Weighed& weighed,
                const Tiling& tiling, const std::vector<std::vector<Filter>>& kinds,
                const std::vector<Outline>& outlines, const Beliefs& belief) {
    const Index grids = weighed.grids(), antennas = y.shape[1];
    const Index rows = tiling.at.shape[0], positions = tiling.at.shape[1];
    require(antennas > 0 && positions > 0, "counts must be positive");
    require_shape("y", y, grids, antennas, rows, positions);
    require_shape("residual", found.residual, grids, antennas, rows, positions);
    require_shape("lone", belief.lone, 3, positions);
    require(std::ssize(kinds) == grids && std::ssize(outlines) == grids,
            "each grid must have its tables");
    const DrawsOf<In>& draws = weighed.draws;
    for (Index g = 0; g < grids; ++g) {
        outlines[g].check_against(kinds[g]);
        for (const Filter& own : kinds[g]) {
            own.tiles.check_within(rows, positions);
            require_indices(draws.profile[g], own.bank.entries(), "profile must be in the bank");
        }
    }
    Odds odds{empty<float>(grids, 3, positions),
              empty<float>(grids, belief.bundles.size()),
              empty<double>(grids),
              zeros<Complex>(grids, positions),
              zeros<float>(grids, positions),
              {zeros<Int>(grids), zeros<double>(grids), zeros<double>(grids)}};
    const Unlocked unlocked;
    const auto step = static_cast<Index>(std::ceil(real(antennas) / ENOUGH));
    for (Index g = 0, d = draws.count() / 2; g < grids; ++g) {
        std::vector<float> cut;
        side_by_side(2, y[g].size(), [&](Index first, Index end, Index) {
            if (first == 0) cut = jumps(y[g], step, weighed.centre[g], kinds[g], outlines[g]);
            if (end == 1) return;
            for (const Filter& own : kinds[g]) {
                add_crosses(y[g], step, weighed.centre[g] + draws.onset(g, d), own,
                            draws.profile(g, d), draws.snr(g, d), odds.cross[g].data);
            }
            fill_evenness(found.residual[g], found.absorbed[g], tiling.elements, odds.evenness, g);
        });
        const float noise = single(std::max<double>(weighed.observed[g], FAINTEST));
        fill_by_place(found.residual[g], step, cut, noise, tiling, belief.lone, odds, g);
        fill_by_way(odds.lone(g, 1).data, belief, odds.bundles[g]);
        odds.best[g] = std::max(largest(odds.lone[g].data, 3 * positions),
                                largest(odds.bundles[g].data, belief.bundles.size()));
    }
    return odds;
}
KERNEL(quirk_odds);

}  // namespace
}  // namespace beamscore
