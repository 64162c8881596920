// The noise that the explanations leave. The twins are in method/grid/explain/noise.py.

#include "simd.hpp"

namespace beamscore {
namespace {

void add_channel_shares(In<float, 3> energies, In<double, 3> gains, In<std::int64_t, 1> entry,
                        In<std::int64_t, 2> drawn, Index looks, InOut<double, 3> sums) {
    const auto [grids, timings, rank] = energies.shape;
    const Index snrs = gains.shape[2], draws = drawn.shape[1];
    require_shape("gains", gains, gains.shape[0], rank, snrs);
    require_shape("entry", entry, timings);
    require_shape("drawn", drawn, grids, draws);
    require_shape("sums", sums, grids, draws, 2);
    require_indices(entry, gains.shape[0], "entry must be within the bank");
    require_indices(drawn, timings * snrs, "drawn must be among the explanations");
    const Unlocked unlocked;
    for (Index g = 0; g < grids; ++g) {
        for (Index d = 0; d < draws; ++d) {
            const Index t = drawn(g, d) / snrs, s = drawn(g, d) % snrs;
            for (Index k = 0; k < rank; ++k) {
                const double noisy = 1 - gains(entry[t], k, s);
                sums(g, d, 0) += energies(g, t, k) * (1 - noisy * noisy * noisy);
                sums(g, d, 1) += static_cast<double>(looks) * (1 - noisy * noisy);
            }
        }
    }
}
KERNEL(add_channel_shares);

Result<double, 2> noise_figures(In<double, 2> left, In<double, 1> total, In<std::int64_t, 2> drawn,
                                In<double, 3> sums, In<double, 1> most, In<double, 1> usual,
                                Index samples) {
    const auto [grids, count] = left.shape;
    const Index draws = drawn.shape[1];
    require(count > 0 && draws > 0, "there must be explanations and draws");
    require_shape("total", total, grids);
    require_shape("drawn", drawn, grids, draws);
    require_shape("sums", sums, grids, draws, 2);
    require_shape("most", most, count);
    require_shape("usual", usual, count);
    require_indices(drawn, count, "drawn must be among the explanations");
    auto figures = zeros<double>(grids, 5);
    const Unlocked unlocked;
    const auto all = static_cast<double>(samples), each = 1 / static_cast<double>(draws);
    for (Index g = 0; g < grids; ++g) {
        double logarithm = 0, square = 0;
        for (Index d = 0; d < draws; ++d) {
            const double freedom = all - sums(g, d, 1);
            const double noise =
                (std::max(total[g] - sums(g, d, 0), 0.0) + left(g, drawn(g, d)) / all) /
                (freedom + 1);
            figures(g, 0) += each * noise;
            logarithm += each * std::log(noise);
            square += each * (std::pow(std::log(noise), 2) + 1 / (freedom + 1));
            figures(g, 2) += each * freedom / all;
        }
        figures(g, 1) = std::sqrt(std::max(square - logarithm * logarithm, 0.0));
        const double* own = left[g].data;
        double least = own[0] * most[0];
        Index best = 0;
        for (Index i = 1; i < count; ++i) {
            if (own[i] * most.data[i] < least) [[unlikely]]
                least = own[i] * most[i], best = i;
        }
        figures(g, 3) = least * usual[best];
        figures(g, 4) = least;
    }
    return figures;
}
KERNEL(noise_figures);

}  // namespace
}  // namespace beamscore
