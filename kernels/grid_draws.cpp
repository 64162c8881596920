// Explanations drawn by weight, and the noise they leave. The twin is method/grid/explain/draws.py.

#include "grid_likelihood.hpp"
#include "grid_priors.hpp"
#include "grid_seen.hpp"

namespace beamscore {
namespace {

CONSTANT(grid.explain.timing, REACHED);

struct Bounds {
    In<float, 2> most, usual;
    FIELDS(most, usual)
};

struct Table {
    Tried tried;
    In<double, 2> profiles, timings, if_free, if_told;
    Bounds bounds;
    bool repeats;
    double window;
    Index width;
    bool staggered;
    FIELDS(tried, profiles, timings, if_free, if_told, bounds, repeats, window, width, staggered)

    void check() const {
        require_shape("profiles", profiles, tried.banks[0].entries(), 4);
        require_shape("timings", timings, 6, tried.timings());
        tried.check_table("if_free", if_free);
        tried.check_table("if_told", if_told);
        tried.check_table("most", bounds.most);
        tried.check_table("usual", bounds.usual);
    }
};

struct Shown {
    Result<double, 1> likeliest, doubt, spare, bound, most, unstructured, presence, any_noise;
    FIELDS(likeliest, doubt, spare, bound, most, unstructured, presence, any_noise)
    NAMED(grid.explain.noise, Shown)
};

struct Drawn {
    DrawsOf<Result> draws;
    Shown shown;
    FIELDS(draws, shown)
    NAMED(grid.explain.draws, Drawn)
};

std::vector<double> timed_belief(In<double, 2> timings, double centre, double blur) {
    const Index last = timings.shape[1] - 1;
    const double *onset = timings[0].data, *head = timings[1].data, *cells = timings[4].data;
    const double *in_profile = timings[5].data, wide = 2.5 * blur;
    std::vector<double> belief(last + 1, in_profile[last]);
    const float prefix = PREFIX.single();
    float total = 0;
#pragma omp simd reduction(+ : total)
    for (Index t = 0; t < last; ++t) {
        const double cell = cells[t] * (wide > head[t] ? wide / head[t] : 1);
        const float own = log_timing(single(centre + onset[t]), single(head[t]), prefix) +
                          quick_log(single(cell)) + single(in_profile[t]);
        belief[t] = own;
        total += quick_exp(own);
    }
    const double logarithm = std::log(total);
    for (Index t = 0; t < last; ++t) belief[t] -= logarithm;
    return belief;
}

std::vector<char> crossing(const Table& table, In<double, 1> gap, bool crowded) {
    const double slack = 0.5 / real(table.width), earliest = crowded ? gap[0] : gap[0] - slack;
    const double reached = gap[1] + REACHED * table.window;
    const double shown = table.staggered ? std::min(gap[0] + table.window, reached) : -HUGE_VAL;
    const double least = crowded ? reached : shown - slack;
    const double latest = table.staggered ? gap[1] + slack : HUGE_VAL;
    std::vector<char> barred(table.tried.timings());
    for (Index t = 0; t + 1 < std::ssize(barred); ++t) {
        const double begin = table.timings(0, t) - table.timings(3, t),
                     end = begin + table.timings(2, t);
        barred[t] = static_cast<char>(begin < earliest || begin > latest || end < least ||
                                      end > gap[1] + table.window + slack);
    }
    if (std::ranges::count(barred, 0) == 1) barred.clear();
    return barred;
}

void fill_shown(const Fit& fit, const Bounds& bounds, const Weights& free, const Shown& shown,
                Index g) {
    const Tried& tried = fit.tried;
    const Index snrs = count_of_snrs();
    const double samples = real(tried.samples), each = 1 / real(std::ssize(free.drawn));
    double logarithm = 0, square = 0;
    for (const Index drawn : free.drawn) {
        const Index t = drawn / snrs, s = drawn % snrs, entry = tried.entry[t];
        double energy = fit.total, spare = samples;
        for (Index kind = 0; kind < std::ssize(tried.banks); ++kind) {
            const Bank& bank = tried.banks[kind];
            for (Index k = 0; k < bank.ranks[entry]; ++k) {
                const double noisy = 1 / (1 + bank.values(entry, k) * SNRS.all()[s]);
                energy -= fit.energies[kind][t][k] * (1 - noisy * noisy * noisy);
                spare -= real(tried.numbers[kind]) * (1 - noisy * noisy);
            }
        }
        const double noise = (std::max(energy, 0.0) + fit.left[t][s] / samples) / (spare + 1);
        const double own = std::log(noise);
        shown.likeliest[g] += each * noise;
        shown.spare[g] += each * spare / samples;
        logarithm += each * own;
        square += each * (own * own + 1 / (spare + 1));
    }
    shown.doubt[g] = std::sqrt(std::max(square - logarithm * logarithm, 0.0));

    shown.most[g] = HUGE_VAL;
    for (Index t = 0; t < tried.timings(); ++t) {
        const float *left = fit.left[t], *most = bounds.most[t].data;
        float least = HUGE_VALF;
#pragma omp simd reduction(min : least)
        for (Index s = 0; s < snrs; ++s)
            least = left[s] * most[s] < least ? left[s] * most[s] : least;
        for (Index s = 0; least < shown.most[g] && s < snrs; ++s) {
            if (left[s] * most[s] > least) continue;
            shown.most[g] = least;
            shown.bound[g] = least * bounds.usual(t, s);
        }
    }
    const double white = tried.over_all_noise - tried.share * samples * std::log(fit.total);
    shown.presence[g] = free.smooth - white;
    shown.unstructured[g] = free.by_timing.back();
}

void fill_draws(const Table& table, const Weights& told, const DrawsOf<Result>& draws, Index g) {
    const double each = 1 / real(draws.count());
    for (Index d = 0; d < draws.count(); ++d) {
        const Index t = told.drawn[d] / count_of_snrs();
        const In<double, 1> own = table.profiles[draws.profile(g, d) = table.tried.entry[t]];
        std::ranges::copy(own, draws.profiles(g, d).data);
        draws.onset(g, d) = table.tried.onsets[t];
        draws.snr(g, d) = SNRS.all()[told.drawn[d] % count_of_snrs()];
        draws.head[g] += each * own[0];
        draws.length[g] += each * own[1];
        draws.begin[g] += each * (draws.onset(g, d) - own[3]);
    }
    draws.unstructured[g] = told.by_timing.back();
    draws.shapeless[g] = table.repeats ? 0 : told.by_timing.back();
}

Drawn draw(const OverviewOf<In>& seen, In<double, 1> given, const std::vector<Table>& tables,
           Index count) {
    const Index grids = std::ssize(tables);
    require(0 < count && count < LARGEST, "there must be draws");
    require_lengths(grids, given, seen.centre, seen.blur, seen.crowded);
    require_shape("gap", seen.gap, grids, 2);
    for (const Table& table : tables) table.tried.check_against(seen.looks, grids);
    const auto figure = [&] { return zeros<double>(grids); };
    Drawn found{{empty<Int>(grids, count), empty<double>(grids, count, 4),
                 empty<double>(grids, count), empty<double>(grids, count), figure(), figure(),
                 figure(), empty<Int>(grids), figure(), figure()},
                {figure(), figure(), figure(), figure(), figure(), figure(), figure(), figure()}};
    const Unlocked unlocked;
    for (Index g = 0; g < grids; ++g) {
        const Table& table = tables[g];
        const Fit fit(seen.looks, g, seen.centre[g], table.tried);
        const std::vector belief = timed_belief(table.timings, seen.centre[g], seen.blur[g]);
        const std::vector barred = crossing(table, seen.gap[g], seen.crowded[g]);
        const Weights free = fit.weigh(table.if_free, belief, barred, NAN, count);
        const Weights told =
            std::isnan(given[g]) ? free : fit.weigh(table.if_told, belief, barred, given[g], count);
        fill_shown(fit, table.bounds, free, found.shown, g);
        fill_draws(table, told, found.draws, g);
        found.shown.any_noise[g] = free.evidence - told.evidence;
        found.draws.outline[g] = free.outline;
    }
    return found;
}
KERNEL(draw);

}  // namespace
}  // namespace beamscore
