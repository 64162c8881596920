// The whole band's power by delay, and its gaps. The twins are in method/grid/explain/survey.py.

#include "grid_fft.hpp"
#include "grid_priors.hpp"

namespace beamscore {
namespace {

using namespace simd;

Result<float, 2> matched_power(In<Complex, 4> y, Index step, In<Complex, 3> matched, Index n_fft,
                               Index delays) {
    const auto [grids, antennas, rows, positions] = y.shape;
    const Index ports = matched.shape[0];
    require(step > 0 && antennas > 0 && ports > 0 && delays > 0, "counts must be positive");
    require_shape("matched", matched, ports, rows, positions);
    RowFft::check(n_fft, std::max(positions, delays));
    auto power = zeros<float>(grids, delays);
    const Unlocked unlocked;
    RowFft& fft = RowFft::of_length(n_fft);
    const Planes band(LANES, positions);
    const Index count = (antennas + step - 1) / step * ports, start = fft.wrapped(-(delays / 2));
    for (Index g = 0; g < grids; ++g) {
        for (Index first = 0; first < count; first += LANES) {
            std::fill_n(band.re(0), 2 * LANES * band.stride, 0.0F);
            for (Index i = first; i < std::min(first + LANES, count); ++i) {
                float *re = band.re(i - first), *im = band.im(i - first);
                for (Index r = 0; r < rows; ++r) {
                    const float* a = parts(y(g, i / ports * step, r).data);
                    const float* b = parts(matched(i % ports, r).data);
#pragma omp simd
                    for (Index p = 0; p < positions; ++p) {
                        re[p] += a[2 * p] * b[2 * p] - a[2 * p + 1] * b[2 * p + 1];
                        im[p] += a[2 * p] * b[2 * p + 1] + a[2 * p + 1] * b[2 * p];
                    }
                }
            }
            fft.read(band, positions);
            fft.to_delays();
            for (Index d = 0, at = start; d < delays; ++d, at = at + 1 < n_fft ? at + 1 : 0) {
                const auto& [re, im] = fft.delay(at);
                power(g, d) += sum(re * re + im * im) / static_cast<float>(count);
            }
        }
    }
    return power;
}
KERNEL(matched_power);

// The least mean of each span of delays, and those of the first span at every delay.
void fill_stretches(const std::vector<float>& power, In<std::int64_t, 1> spans, double* quietest,
                    std::vector<float>& shortest) {
    const Index width = std::ssize(power);
    std::vector<double> sums(2 * width + 1);
    for (Index d = 0; d < 2 * width; ++d) sums[d + 1] = sums[d] + power[d < width ? d : d - width];
    for (Index i = spans.shape[0] - 1; i >= 0; --i) {
        const Index span = spans[i];
        const double each = 1 / static_cast<double>(span);
        double least = HUGE_VAL;
#pragma omp simd reduction(min : least)
        for (Index d = 0; d < width; ++d) {
            const double mean = (sums[d + span] - sums[d]) * each;
            shortest[d] = static_cast<float>(mean);
            least = mean < least ? mean : least;
        }
        quietest[i] = least;
    }
}

auto gaps(In<float, 2> powers, In<std::int64_t, 1> spans, Index n_fft, double chance, double faint,
          double clusters, double rival, double prefix) {
    const auto [grids, width] = powers.shape;
    require(width > 0 && spans.shape[0] > 0, "there must be delays and spans");
    require_indices(spans, width + 1, "spans must be within the delays");
    auto quietest = empty<double>(grids, spans.shape[0]);
    auto gap = empty<double>(grids, 2);
    auto contested = zeros<double>(grids);
    {
        const Unlocked unlocked;
        std::vector<float> power(width), weight(width), lateness(width), onset(width),
            length(width);
        std::vector<float> cost(width);
        std::vector<Index> first(width), last(width);
        const auto unit = 1 / static_cast<float>(n_fft), span = static_cast<float>(prefix);
        const auto weighty = static_cast<float>(clusters), luck = static_cast<float>(chance);
        for (Index g = 0; g < grids; ++g) {
            for (Index d = 0; d < width; ++d) power[d] = powers(g, d) + 1e-12F;
            fill_stretches(power, spans, quietest[g].data, weight);
            std::nth_element(weight.begin(), weight.begin() + width / 4, weight.end());
            const float floor = weight[width / 4];
            for (Index d = 0; d < width; ++d)
                weight[d] = std::sqrt(std::max(power[d] / floor - luck, 0.0F));
            const auto least =
                static_cast<float>(faint * *std::max_element(weight.begin(), weight.end()));
            for (float& w : weight) w = w > least ? w * std::sqrt(w) + 1e-6F : 0;
            const auto held = [&](Index d) { return weight[d] > 0; };
            if (std::none_of(weight.begin(), weight.end(), [](float w) { return w > 0; })) {
                weight[width / 2] = 1e-6F;
            }

            Index next = 0, previous = width - 1;
            while (!held(next)) ++next;
            while (!held(previous)) --previous;
            next += width, previous -= width;
            double total = 0, moment = 0, energy = 0, before = 0;
            for (Index d = width - 1; d >= 0; --d) {
                first[d] = next = held(d) ? d : next;
                total += weight[d];
                moment += weight[d] * static_cast<double>(d);
                energy += held(d) ? power[d] : 0;
            }
            for (Index d = 0; d < width; before += weight[d++]) {
                last[d] = previous;
                previous = held(d) ? d : previous;
                lateness[d] =
                    static_cast<float>((moment + static_cast<double>(width) * before) / total -
                                       static_cast<double>(first[d]));
                const Index own = first[d] < width ? first[d] : first[d] - width;
                const Index from_middle = own - width / 2;
                onset[d] = static_cast<float>(from_middle) * unit;
                length[d] = static_cast<float>(last[d] + width - first[d]) * unit;
            }
#pragma omp simd
            for (Index d = 0; d < width; ++d) {
                cost[d] = weighty * (quick_log(lateness[d] + 3) + (weight[d] > 0 ? 1.0F : 0.0F)) -
                          log_timing(onset[d], (3 * lateness[d] + 8) * unit, span) +
                          quick_log(power[d] + floor) / 8 - lasting(length[d], span) / 2;
            }
            const Index cut = std::min_element(cost.begin(), cost.end()) - cost.begin();
            const Index own = first[cut] % width, offset = first[cut] - own + width / 2;
            gap(g, 0) = static_cast<double>(last[cut] - offset) / static_cast<double>(n_fft);
            gap(g, 1) = static_cast<double>(first[cut] - offset) / static_cast<double>(n_fft);

            const auto begins = [&](Index d) { return held(d) && !held(d ? d - 1 : width - 1); };
            const double limit = (begins(own) ? cost[own] : 1e30) + rival;
            double share = 0;
            for (Index d = 0; d < own; ++d) share -= held(d) ? power[d] : 0;
            for (Index d = 0; d < width; share += held(d) ? power[d] : 0, ++d) {
                if (!begins(d) || !(cost[d] < limit)) continue;
                const double moved = std::abs(share) / energy;
                contested[g] = std::max(contested[g], std::min(moved, 1 - moved));
            }
        }
    }
    return std::tuple{std::move(quietest), std::move(gap), std::move(contested)};
}
KERNEL(gaps);

}  // namespace
}  // namespace beamscore
