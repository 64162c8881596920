// A grid's looks, strongest delay and Doppler spread. The twin is method/grid/explain/overview.py.

#include "grid_likelihood.hpp"
#include "grid_priors.hpp"
#include "grid_survey.hpp"

namespace beamscore {
namespace {

using namespace simd;

CONSTANT(grid.explain.looks, DECISIVE);
CONSTANT(grid.explain.looks, STEPS);
CONSTANT(grid.explain.spreads, PEAK);

struct Matched {
    In<Int, 1> order, lag;
    In<Complex, 2> weights;
    In<float, 3> waves;
    FIELDS(order, lag, weights, waves)
};

struct Paths {
    In<double, 1> belief;
    double step;
    Index entries;
    std::vector<Matched> matched;
    FIELDS(belief, step, entries, matched)
};

struct Spreads {
    In<double, 1> spreads, lengths;
    Tried tried;
    In<double, 2> if_free, if_told;
    FIELDS(spreads, lengths, tried, if_free, if_told)

    void check() const {
        require(spreads.size() > 0 && tried.timings() % spreads.size() == 0,
                "each spread must have as many timings");
        require_shape("lengths", lengths, tried.timings());
        tried.check_table("if_free", if_free);
        tried.check_table("if_told", if_told);
    }
};

struct Plan {
    std::vector<Tiles> weighed;
    Index stride;
    double window, resolved;
    Paths paths;
    std::optional<Band> band;
    std::optional<Spreads> spreads;
    bool staggered;
    FIELDS(weighed, stride, window, resolved, paths, band, spreads, staggered)

    void check() const {
        const Index delays = paths.belief.shape[0];
        require(band || !staggered, "staggered pilots must have a band");
        require(0 < stride && stride < LARGEST && delays > 2, "there must be looks and delays");
        require(paths.matched.size() == weighed.size(), "each kind must have its filter");
        for (Index i = 0; i < std::ssize(weighed); ++i) {
            const auto& [order, lag, weights, waves] = paths.matched[i];
            require_shape("lag", lag, order.size());
            require_shape("weights", weights, 2, order.size());
            require_shape("waves", waves, waves.shape[0], 2, delays);
            require_indices(order, weighed[i].size() * weighed[i].size(), "order must be of pairs");
            require_indices(lag, waves.shape[0], "lag must be within the waves");
        }
    }

    [[nodiscard]] Index looks(const Tiles& tiles, Index antennas) const {
        return (antennas * tiles.count() + stride - 1) / stride;
    }
};

void gather(In<Complex, 3> y, const Tiles& tiles, const Plan& plan, const LooksOf<Result>& looks,
            Index grid) {
    constexpr Index AT_ONCE = 64;
    const Index count = plan.looks(tiles, y.shape[0]), size = tiles.size();
    const Planes some(std::min(count, AT_ONCE), size), products(size, size), total(size, size);
    for (Index first = 0; first < count; first += AT_ONCE) {
        const Index n = std::min(AT_ONCE, count - first);
        for (Index i = 0, look = first; i < n; ++i, ++look) {
            const Complex* from = y[look * plan.stride / tiles.count()].data;
            const Int* at = tiles.elements[look * plan.stride % tiles.count()].data;
            for (Index e = 0; e < size; ++e) some.set(i, e, from[at[e]]);
            if (look < size) some.write(i, looks.y(grid, look).data, size);
        }
        gram(some, n, size, first ? products : total);
        for (Index i = 0; first && i < 2 * size * total.stride; ++i)
            total.re(0)[i] += products.re(0)[i];
    }
    for (Index e = 0; e < size; ++e) {
        total.write(e, looks.covariance(grid, e).data, size);
        looks.energy[grid] += total.re(e)[e];
    }
}

// To two rows: of a still path, and of any.
void add_path_powers(const Complex* covariance, const Matched& matched, const Matrix& powers) {
    const Index lags = matched.waves.shape[0], delays = matched.waves.shape[2];
    const Scratch<Complex, 2> sums(lags, 2);
    for (Index p = 0; p < matched.order.size(); ++p) {
        for (Index i = 0; i < 2; ++i) {
            sums(matched.lag[p], i) += covariance[matched.order[p]] * matched.weights(i, p);
        }
    }
    float *still = powers[0], *any = powers[1];
    for (Index l = 0; l < lags; ++l) {
        const float *re = matched.waves(l, 0).data, *im = matched.waves(l, 1).data;
        const Complex a = sums(l, 0), b = sums(l, 1);
#pragma omp simd
        for (Index d = 0; d < delays; ++d) {
            still[d] += a.real() * re[d] - a.imag() * im[d];
            any[d] += b.real() * re[d] - b.imag() * im[d];
        }
    }
}

// The likeliest delay of a lone path, and how far off it may be.
std::pair<double, double> strongest(const Looks& looks, Index grid, const Paths& paths) {
    const Index delays = paths.belief.shape[0], middle = delays / 2;
    const Matrix powers(2, delays);
    const std::array decisive{DECISIVE.all().front(), DECISIVE.all().back()};
    double energy = FAINTEST;
    for (Index i = 0; i < std::ssize(looks); ++i) {
        add_path_powers(looks[i].covariance[grid].data, paths.matched[i], powers);
        energy += looks[i].energy[grid];
    }
    std::array<double, 2> sharpness{};
    for (Index i = 0; i < 2; ++i) {
        const auto [low, high] = std::minmax_element(powers[i], powers[i] + delays);
        sharpness[i] =
            std::min(real(paths.entries) / 2 / energy, decisive[i] / (*high - *low + FAINTEST));
    }
    const float *still = powers[0], *any = powers[1];
    const auto power = [&](Index d) { return (double{still[d]} + any[d]) / 2; };
    Index best = 1;
    double most = -HUGE_VAL;
    for (Index d = 1; d < delays - 1; ++d) {
        const bool peak = power(d) >= power(d - 1) && power(d) >= power(d + 1);
        const double score = sharpness[0] * still[d] + sharpness[1] * any[d] + paths.belief[d] +
                             (peak ? decisive[0] : 0);
        if (score > most) most = score, best = d;
    }
    const double before = power(best - 1), at = power(best), after = power(best + 1);
    const double curvature = std::max(2 * at - before - after, 1e-20);
    const double place =
        real(best - middle) + std::clamp((after - before) / (2 * curvature), -0.5, 0.5);
    const double noise = std::max(energy - at, FAINTEST * energy) / real(paths.entries);
    return {place * paths.step, std::min(std::sqrt(noise / curvature), STEPS / 2) * paths.step};
}

double median_spread(const Looks& looks, Index grid, double centre, double span, double given,
                     const Spreads& table) {
    const Fit fit(looks, grid, centre, table.tried);
    std::vector<char> barred(table.lengths.size());
    std::ranges::transform(table.lengths, barred.begin(), [&](double length) {
        return length < std::min(span, table.lengths[0]);
    });
    const Weights free = fit.weigh(table.if_free, {}, barred, NAN, 0);
    const Weights told = std::isnan(given) ? free : fit.weigh(table.if_told, {}, barred, given, 0);
    const double share = (1 + std::tanh((told.evidence - free.evidence) / 2)) / 2;
    const Index timings = table.tried.timings();
    Index t = 0;
    for (double below = 0; t < timings - 1; ++t) {
        below += free.by_timing[t] + share * (told.by_timing[t] - free.by_timing[t]);
        if (below >= 0.5) break;
    }
    return table.spreads[t / (timings / table.spreads.size())];
}

OverviewOf<Result> overview(In<Complex, 4> y, In<double, 1> given, const Plan& plan) {
    const auto [grids, antennas, rows, positions] = y.shape;
    require(antennas > 0, "there must be antennas");
    require_lengths(grids, given);
    if (plan.band)
        require_shape("matched", plan.band->matched, plan.band->matched.shape[0], rows, positions);
    OverviewOf<Result> found{{},
                             empty<double>(grids),
                             empty<double>(grids),
                             empty<double>(grids, 4),
                             empty<double>(grids, 2),
                             zeros<double>(grids),
                             empty<bool>(grids),
                             zeros<double>(grids)};
    Looks looks;
    for (const Tiles& tiles : plan.weighed) {
        tiles.check_within(rows, positions);
        const Index size = tiles.size(), few = std::min(plan.looks(tiles, antennas), size);
        found.looks.push_back({empty<Complex>(grids, few, size), empty<Complex>(grids, size, size),
                               zeros<double>(grids)});
        looks.push_back(
            {found.looks.back().y, found.looks.back().covariance, found.looks.back().energy});
    }
    if (plan.spreads) plan.spreads->tried.check_against(looks, grids);
    const Unlocked unlocked;
    std::ranges::fill(found.quiet, HUGE_VAL);
    for (Index g = 0; g < grids; ++g) {
        for (Index i = 0; i < std::ssize(looks); ++i)
            gather(y[g], plan.weighed[i], plan, found.looks[i], g);
        auto [centre, blur] = strongest(looks, g, plan.paths);
        const View<double, 1> gap = found.gap[g];
        gap[0] = -HUGE_VAL, gap[1] = HUGE_VAL;
        if (plan.band) {
            found.contested[g] = survey(y[g], *plan.band, found.quiet[g], gap);
            centre -= plan.window * std::floor((centre - (gap[0] + gap[1]) / 2) / plan.window);
        }
        if (plan.spreads) {
            const double span = plan.staggered ? gap[0] + plan.window - gap[1] : 0;
            const double middle = plan.staggered ? gap[1] + PEAK * span : centre;
            found.spread[g] =
                median_spread(looks, g, middle, span - plan.resolved / 4, given[g], *plan.spreads);
        }
        found.crowded[g] = gap[1] - gap[0] < plan.resolved;
        for (double& end : gap) end -= centre;
        found.centre[g] = centre;
        found.blur[g] = blur;
    }
    return found;
}
KERNEL(overview);

}  // namespace
}  // namespace beamscore
