// What the network is told of one grid's explanations, as in method/grid/denoise/context.py.

#pragma once

#include "elementary.hpp"
#include "grid_seen.hpp"

namespace beamscore {

CONSTANT(grid.explain.priors, DECAY);
constexpr Index CONTEXT = 8;

// To zeros.
inline void fill_lags(const Seen& seen, Index g, const Pattern& pattern, In<Int, 1> delays,
                      Index strongest, View<float, 2> lags) {
    const DrawsOf<In>& draws = seen.explained.weighed.draws;
    const Index count = delays.size();
    const double unit = 1 / real(pattern.n_fft);
    const double gain =
        2 * real(pattern.elements) / real(pattern.ports()) * unit * DECAY / real(draws.count());
    float *lag = lags[0].data, *expected = lags[3].data;
    for (Index n = 0; n < count; ++n) {
        lags(1, n) = single((lag[n] = single(delays[n] - strongest)) * unit);
        lags(2, n) = single(real(delays[n]) + seen.explained.weighed.centre[g] / unit);
    }
    for (Index i = 0; i < 2 * draws.count(); ++i) {
        const In<double, 1> profile = draws.profiles(g, i / 2);
        const double span = profile[i % 2] + unit, share = i % 2 ? profile[2] : 1 - profile[2];
        const double first =
            (real(strongest) + 0.5) * unit - draws.onset(g, i / 2) + (i % 2 ? profile[3] : 0);
        const float height = single(draws.snr(g, i / 2) * gain * share / span),
                    decay = DECAY.single();
        const float start = single(first / span), step = single(unit / span);
#pragma omp simd
        for (Index n = 0; n < count; ++n) {
            const float late = start + step * lag[n], power = height * quick_exp(-decay * late);
            expected[n] += late >= 0 && late <= 1 ? power : 0;
        }
    }
}

inline void fill_context(const Seen& seen, Index g, const Pattern& pattern,
                         View<float, 1> context) {
    const Explained& explained = seen.explained;
    const Weighed& weighed = explained.weighed;
    const std::array<double, CONTEXT> figures{
        std::log(seen.error[g]) / 3,
        std::log(explained.tiles[g]) / 2,
        weighed.draws.unstructured[g],
        std::min(explained.jumps[g], 4.0) / 4,
        2 * std::min(weighed.doubt[g], 1.0),
        explained.posterior.absorbed[g],
        std::log(weighed.draws.head[g] * real(pattern.n_fft)) / 3,
        std::log(real(pattern.n_fft) / 200) / 2,
    };
    for (Index i = 0; i < CONTEXT; ++i) context[i] = single(figures[i]);
}

}  // namespace beamscore
