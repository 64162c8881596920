// The network's inputs. The twins are in method/grid/denoise/features.py and beamspace.py.

#include <vector>

#include "elementary.hpp"
#include "simd.hpp"

namespace beamscore {
namespace {

using namespace simd;

inline float level(float power) { return 0.4F * quick_log(power + 0.3F); }
inline float softsign(float x) { return x / (1 + std::abs(x)); }

auto magnitudes_of(In<Complex, 5> views) {
    const auto [grids, beams, streams, two, delays] = views.shape;
    require(two == 2, "there must be two views");
    auto plain = empty<Complex>(grids, beams, streams, delays);
    auto magnitudes = empty<float>(grids, streams, 2, beams, delays);
    {
        const Unlocked unlocked;
        for (Index i = 0; i < grids * beams * streams; ++i) {
            const Index g = i / streams / beams, b = i / streams % beams, s = i % streams;
            std::copy_n(views(g, b, s).data, delays, plain(g, b, s).data);
            for (Index view = 0; view < 2; ++view) {
                const Complex* from = views(g, b, s, view).data;
                float* to = magnitudes(g, s, view, b).data;
                for (Index d = 0; d < delays; ++d) to[d] = std::sqrt(squared(from[d]));
            }
        }
    }
    return std::tuple{std::move(plain), std::move(magnitudes)};
}
KERNEL(magnitudes_of);

// The channels along delay, from the mean powers by stream and view, and those over the streams.
void describe_delays(const Matrix& by_delay, In<float, 2> lags, In<float, 1> shares, Index beams,
                     View<float, 3> line, View<float, 1> slope) {
    const auto [channels, streams, delays] = line.shape;
    const float own = std::sqrt(static_cast<float>(beams)) / 3;
    const float pooled = own * std::sqrt(static_cast<float>(streams));
    const float *all_plain = by_delay[2 * streams], *all_windowed = by_delay[2 * streams + 1];
    const float *steps = lags[0].data, *symbols = lags[1].data, *expected = lags[2].data;
#pragma omp simd
    for (Index d = 1; d < delays - 1; ++d) {
        slope.data[d] = 0.75F * quick_log((all_windowed[d + 1] + 2) / (all_windowed[d - 1] + 2));
    }
    for (Index s = 0; s < streams; ++s) {
        const float *plain = by_delay[2 * s], *windowed = by_delay[2 * s + 1], share = shares[s];
        const auto fill = [&, count = delays](Index channel, auto value) {
            float* out = line(channel, s).data;
#pragma omp simd
            for (Index d = 0; d < count; ++d) out[d] = value(d);
        };
        const std::array powers{plain, windowed, all_plain, all_windowed};
        for (Index i = 0; i < 4; ++i) {
            const float *power = powers[i], scale = i < 2 ? own : pooled;
            fill(i, [=](Index d) { return level(power[d]); });
            fill(4 + i, [=](Index d) { return 2 * softsign((power[d] - 1) * scale); });
        }
        fill(8, [=](Index d) { return 1.5F * softsign(steps[d] / 12); });
        fill(9, [=](Index d) { return 1.5F * softsign(symbols[d] * 40); });
        fill(10, [=](Index d) { return level(expected[d]); });
        fill(11, [a = line(0, s).data, b = line(1, s).data](Index d) { return b[d] - a[d]; });
        fill(12, [=](Index d) { return level(expected[d] * share); });
        for (Index d = 1; d < delays; ++d) line(14, s, d) = steps[d] - steps[d - 1] > 1 ? 1 : 0;
        fill(15, [=](Index d) { return slope.data[d] / 2; });
    }
}

auto features(In<float, 6> magnitudes, In<float, 3> lags, In<float, 2> context,
              In<float, 2> shares) {
    const auto [grids, streams, two, others, angles, delays] = magnitudes.shape;
    const Index beams = others * angles, pairs = delays / 2, known = context.shape[1];
    require(two == 2 && delays % 2 == 0, "there must be two views, of pairs of delays");
    require(beams > 0 && streams > 0 && delays > 0, "magnitudes must not be empty");
    require_shape("lags", lags, grids, 3, delays);
    require_shape("context", context, grids, known);
    require_shape("shares", shares, grids, streams);
    auto x = empty<float>(grids * streams, 4, beams, pairs);
    auto planes = zeros<float>(grids, 8, beams, pairs),
         line = zeros<float>(grids, 16, streams, delays);
    auto across = empty<float>(grids, 5, beams, streams);
    auto facts = empty<float>(grids, known + 4), slope = zeros<float>(grids, delays);
    {
        const Unlocked unlocked;
        const auto over = [](Index count) { return 1 / static_cast<float>(count); };
        const std::array few{std::sqrt(over(beams)), std::sqrt(over(streams)),
                             std::sqrt(over(delays)), std::sqrt(over(angles))};
        const Matrix by_delay(2 * streams + 2, delays), levels(1, delays),
            by_beam(streams + 1, beams);
        std::vector<float> weight(streams);
        for (Index g = 0; g < grids; ++g) {
            std::fill_n(by_delay[0], (2 * streams + 2) * by_delay.stride, 0.0F);
            std::fill_n(by_beam[streams], beams, 0.0F);
            const auto row = [&, width = delays](Index s, Index view, Index b) {
                return magnitudes(g, s, view).data + b * width;
            };
            float weights = 0;
            for (Index s = 0; s < streams; ++s) {
                float total = 0;
                for (Index i = 0; i < 2 * beams; ++i) {
                    const Index view = i / beams, b = i % beams;
                    const float *from = row(s, view, b), each = over(beams),
                                counted = view ? each : 0;
                    float *mean = by_delay[2 * s + view], *typical = line(g, 13, s).data,
                          *own = levels[0], energy = 0;
#pragma omp simd reduction(+ : energy)
                    for (Index d = 0; d < delays; ++d) {
                        const float power = from[d] * from[d];
                        energy += power;
                        mean[d] += power * each;
                        typical[d] += counted * (own[d] = level(power));
                    }
                    float *even = x(g * streams + s, 2 * view, b).data,
                          *odd = x(g * streams + s, 2 * view + 1, b).data;
                    for (Index p = 0; p < pairs; ++p) even[p] = own[2 * p], odd[p] = own[2 * p + 1];
                    if (!view) continue;
                    total += by_beam[s][b] = energy * over(delays);
                    by_beam[streams][b] += by_beam[s][b] * over(streams);
                }
                weights += weight[s] = std::max(total * over(beams) - 0.9F, 0.0F) + 0.01F;
                for (Index view = 0; view < 2; ++view) {
                    float *all = by_delay[2 * streams + view], *own = by_delay[2 * s + view];
                    for (Index d = 0; d < delays; ++d) all[d] += own[d] * over(streams);
                }
            }
            describe_delays(by_delay, lags[g], shares[g], beams, line[g], slope[g]);

            for (Index b = 0; b < beams; ++b) {
                for (Index s = 0; s < streams; ++s) {
                    for (Index plane = 0; plane < 3; ++plane) {
                        const float* from = row(s, std::min<Index>(plane, 1), b);
                        const float share = (plane < 2 ? over(streams) : weight[s] / weights) / 2;
                        float* to = planes(g, plane, b).data;
#pragma omp simd
                        for (Index p = 0; p < pairs; ++p)
                            to[p] += share * (from[2 * p] * from[2 * p] +
                                              from[2 * p + 1] * from[2 * p + 1]);
                    }
                    for (Index i = 0; i < 2; ++i) {
                        const float power = by_beam[i ? streams : s][b];
                        across(g, i, b, s) = level(power);
                        across(g, 2 + i, b, s) = 2 * softsign((power - 1) / (3 * few[2]));
                    }
                    across(g, 4, b, s) = few[2];
                }
                float *together = planes(g, 3, b % angles).data, *strong = planes(g, 2, b).data;
                for (Index p = 0; p < pairs; ++p) together[p] += strong[p] * over(others);
            }
            for (Index b = angles; b < beams; ++b)
                std::copy_n(planes(g, 3, b % angles).data, pairs, planes(g, 3, b).data);
            float* all = planes[g].data;
#pragma omp simd
            for (Index i = 0; i < 4 * beams * pairs; ++i) all[i] = level(all[i]);
            std::fill_n(planes(g, 7).data, beams * pairs, few[1]);
            std::ranges::copy(few, std::copy_n(context[g].data, known, facts[g].data));
        }
    }
    return std::tuple{std::move(x),      std::move(planes), std::move(line),
                      std::move(across), std::move(facts),  std::move(slope)};
}
KERNEL(features);

}  // namespace
}  // namespace beamscore
