// The delays that are worth the network's time. The twins are in method/grid/denoise/ranking.py and
// context.py.

#include <numeric>
#include <vector>

#include "elementary.hpp"
#include "products.hpp"

namespace beamscore {
namespace {

using namespace simd;

constexpr Index HALO = 2;
constexpr float HANN = 1 / 1.5F;  // What gives noise its own variance under that window.

inline Complex windowed(const Complex* z) { return z[HALO] + 0.5F * (z[0] + z[2 * HALO]); }

Result<float, 3> delay_profile(In<Complex, 4> z) {
    const auto [grids, antennas, streams, length] = z.shape;
    const Index delays = length - 2 * HALO;
    require(delays > 0, "z must be longer than its halo");
    auto profile = empty<float>(grids, streams, delays);
    const Unlocked unlocked;
    std::vector<float> squares(2 * delays);
    for (Index i = 0; i < grids * streams; ++i) {
        std::ranges::fill(squares, 0.0F);
        for (Index a = 0; a < antennas; ++a) {
            const float* row = parts(z(i / streams, a, i % streams).data);
#pragma omp simd
            for (Index j = 0; j < 2 * delays; ++j) {
                const float part = row[j + 2 * HALO] + 0.5F * (row[j] + row[j + 4 * HALO]);
                squares[j] += part * part;
            }
        }
        const float scale = HANN / static_cast<float>(antennas);
        float* out = profile.data + i * delays;
        for (Index d = 0; d < delays; ++d) out[d] = (squares[2 * d] + squares[2 * d + 1]) * scale;
    }
    return profile;
}
KERNEL(delay_profile);

Result<float, 2> delay_scores(In<float, 3> profile, Index antennas, In<std::int64_t, 1> spans,
                              double per_look) {
    const auto [grids, streams, delays] = profile.shape;
    require_indices(spans, 1 << 16, "spans must not be negative");
    auto scores = empty<float>(grids, delays);
    const Unlocked unlocked;
    const float root = std::sqrt(static_cast<float>(antennas));
    const float each = 1 / std::sqrt(static_cast<float>(streams)),
                luck = std::log(2 * static_cast<float>(streams));
    std::vector<float> pooled(delays), score(delays);
    std::vector<double> sums(delays + 1);
    for (Index g = 0; g < grids; ++g) {
        std::ranges::fill(pooled, 0.0F);
        std::ranges::fill(score, -HUGE_VALF);
        for (Index s = 0; s < streams; ++s) {
            const float* own = profile(g, s).data;
            for (Index d = 0; d < delays; ++d) {
                pooled[d] += (own[d] - 1) * root * each;
                score[d] = std::max(score[d], (own[d] - 1) * root - luck);
            }
        }
        for (Index d = 0; d < delays; ++d) {
            score[d] = std::max(score[d], pooled[d]);
            sums[d + 1] = sums[d] + std::min(pooled[d], 5.0F);
        }
        for (Index i = 0; i < spans.shape[0]; ++i) {
            const Index half = spans[i] / 2;
            const double unit = 1 / std::sqrt(static_cast<double>(spans[i]) * per_look);
            for (Index d = 0; d < delays; ++d) {
                const double stretch =
                    sums[std::min(d + half + 1, delays)] - sums[std::max<Index>(d - half, 0)];
                score[d] = std::max(score[d], static_cast<float>(stretch * unit));
            }
        }
        for (Index d = 0; d < delays; ++d) {
            scores(g, d) = std::max(
                {score[std::max<Index>(d - 1, 0)], score[d], score[std::min(d + 1, delays - 1)]});
        }
    }
    return scores;
}
KERNEL(delay_scores);

auto best_delays(In<Complex, 4> z, In<float, 3> profile, In<float, 2> scores, In<float, 2> shares,
                 In<std::int64_t, 1> some, Index count, double prior_looks) {
    const auto [grids, antennas, streams, length] = z.shape;
    const Index delays = length - 2 * HALO, members = some.shape[0], half = (count + 1) / 2;
    require(0 < count && count <= delays, "count must be within the delays");
    require_shape("profile", profile, grids, streams, delays);
    require_shape("scores", scores, grids, delays);
    require_shape("shares", shares, grids, streams);
    require_indices(some, grids, "some must be within the batch");
    auto chosen = empty<std::int64_t>(members, count);
    auto strongest = zeros<std::int64_t>(members);
    auto views = empty<Complex>(members, antennas, streams, 2, count);
    auto covariance = empty<Complex>(members, streams, streams);
    {
        const Unlocked unlocked;
        std::vector<std::pair<float, Index>> order(delays);
        std::vector<float> weight(count);
        const Planes samples(antennas * half, streams), products(streams, streams);
        for (Index i = 0; i < members; ++i) {
            const Index g = some[i];
            for (Index d = 0; d < delays; ++d)
                order[d] = {std::isnan(scores(g, d)) ? 0 : -scores(g, d), d};
            std::nth_element(order.begin(), order.begin() + count - 1, order.end());
            std::int64_t* at = chosen[i].data;
            for (Index n = 0; n < count; ++n) at[n] = order[n].second;
            std::sort(at, at + count);
            float most = 0, weights = 0;
            for (Index n = 0; n < count; ++n) {
                float power = 0;
                for (Index s = 0; s < streams; ++s) power += profile(g, s, at[n]);
                const float excess = std::max(power / static_cast<float>(streams) - 1, 0.01F);
                if (excess > most) most = excess, strongest[i] = at[n];
                weight[n] = std::sqrt(excess / (1 + excess));
                weights += n % 2 ? 0 : excess / (1 + excess);
            }
            for (Index a = 0; a < antennas; ++a) {
                for (Index s = 0; s < streams; ++s) {
                    const Complex* row = z(g, a, s).data;
                    Complex *plain = views(i, a, s, 0).data, *tapered = views(i, a, s, 1).data;
                    for (Index n = 0; n < count; ++n) {
                        plain[n] = row[at[n] + HALO];
                        tapered[n] = windowed(row + at[n]) * std::sqrt(HANN);
                    }
                    for (Index n = 0; n < half; ++n)
                        samples.set(a * half + n, s, tapered[2 * n] * weight[2 * n]);
                }
            }
            multiply(left(samples).transposed(), samples, products, streams, antennas * half,
                     streams, true);
            float trace = 0, all = 0;
            for (Index s = 0; s < streams; ++s) trace += products.re(s)[s], all += shares(g, s);
            const float each = static_cast<float>(prior_looks) * trace /
                               (static_cast<float>(antennas) * weights * all);
            for (Index s = 0; s < streams; ++s) {
                for (Index t = 0; t < streams; ++t) covariance(i, s, t) = products.at(t, s);
                covariance(i, s, s) += each * shares(g, s);
            }
        }
    }
    return std::tuple{std::move(chosen), std::move(strongest), std::move(views),
                      std::move(covariance)};
}
KERNEL(best_delays);

Result<float, 3> delay_facts(In<std::int64_t, 2> delays, In<std::int64_t, 1> strongest,
                             In<double, 3> profiles, In<double, 2> onset, In<double, 2> snr,
                             Index n_fft, double decay) {
    const auto [grids, count] = delays.shape;
    const Index draws = onset.shape[1];
    require_shape("strongest", strongest, grids);
    require_shape("profiles", profiles, grids, draws, 4);
    require_shape("onset", onset, grids, draws);
    require_shape("snr", snr, grids, draws);
    auto facts = zeros<float>(grids, 3, count);
    const Unlocked unlocked;
    const double unit = 1 / static_cast<double>(n_fft);
    for (Index g = 0; g < grids; ++g) {
        float *lag = facts(g, 0).data, *expected = facts(g, 2).data;
        for (Index n = 0; n < count; ++n) {
            lag[n] = static_cast<float>(delays(g, n) - strongest[g]);
            facts(g, 1, n) = static_cast<float>(lag[n] * unit);
        }
        for (Index i = 0; i < 2 * draws; ++i) {
            const auto profile = profiles(g, i / 2);
            const double span = profile[i % 2] + unit, share = i % 2 ? profile[2] : 1 - profile[2];
            const double first = (static_cast<double>(strongest[g]) + 0.5) * unit -
                                 onset(g, i / 2) + (i % 2 ? profile[3] : 0);
            const auto height = static_cast<float>(snr(g, i / 2) * decay * share / span /
                                                   static_cast<double>(draws));
            const auto start = static_cast<float>(first / span),
                       step = static_cast<float>(unit / span);
#pragma omp simd
            for (Index n = 0; n < count; ++n) {
                const float late = start + step * lag[n],
                            power = height * quick_exp(static_cast<float>(-decay) * late);
                expected[n] += late >= 0 && late <= 1 ? power : 0;
            }
        }
    }
    return facts;
}
KERNEL(delay_facts);

}  // namespace
}  // namespace beamscore
