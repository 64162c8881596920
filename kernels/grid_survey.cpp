#include "grid_survey.hpp"

#include "grid_fft.hpp"
#include "grid_priors.hpp"
#include "order.hpp"

namespace beamscore {
namespace {

using namespace simd;

CONSTANT(grid.explain.survey, FAINT);
CONSTANT(grid.explain.survey, CLUSTERS);
CONSTANT(grid.explain.survey, RIVAL);

// By delay, round zero: its mean over the filters and the antennas that count.
std::vector<float> matched_power(In<Complex, 3> y, const Band& band) {
    const Index ports = band.matched.shape[0], rows = y.shape[1], positions = y.shape[2];
    const Index count = (y.shape[0] + band.step - 1) / band.step * ports;
    const Scratch<float, 2> powers(MOST_PARTS, band.delays);
    const auto work = [&](Index first_block, Index end_block, Index part) {
        RowFft& fft = RowFft::of_length(band.n_fft);
        for (Index first = first_block * LANES; first < end_block * LANES; first += LANES) {
            std::array<const Complex*, LANES> received{}, matched{};
            const Index lanes = std::min(LANES, count - first);
            for (Index lane = 0; lane < lanes; ++lane) {
                received[lane] = y[(first + lane) / ports * band.step].data;
                matched[lane] = band.matched[(first + lane) % ports].data;
            }
            fft.read(lanes, positions, [&](Index lane, auto at) {
                Floats all = {};
                for (Index r = 0; r < rows * positions; r += positions) {
                    all += times(at(received[lane] + r), at(matched[lane] + r));
                }
                return all;
            });
            fft.to_delays();
            float* power = powers[part].data;
            for (Index d = 0, at = fft.wrapped(-(band.delays / 2)); d < band.delays; ++d) {
                const auto& [re, im] = fft.delay(at);
                power[d] += sum(re * re + im * im);
                at = at + 1 < band.n_fft ? at + 1 : 0;
            }
        }
    };
    side_by_side((count + LANES - 1) / LANES, count * band.n_fft, work);
    std::vector<float> power(band.delays, 1e-12F);
    for (Index part = 0; part < MOST_PARTS; ++part) {
        const float *own = powers[part].data, each = 1 / single(count);
        for (Index d = 0; d < band.delays; ++d) power[d] += own[d] * each;
    }
    return power;
}

// `Survey.quiet`, and the mean power of the shortest stretch at every delay.
void fill_quiet(const std::vector<float>& power, const Band& band, View<double, 1> quiet,
                std::vector<float>& shortest) {
    const Index width = std::ssize(power);
    std::vector<double> sums(2 * width + 1);
    for (Index d = 0; d < 2 * width; ++d) sums[d + 1] = sums[d] + power[d < width ? d : d - width];
    for (Index i = band.spans.shape[0] - 1; i >= 0; --i) {
        const Index span = band.spans[i];
        const double each = 1 / real(span);
        double least = HUGE_VAL;
#pragma omp simd reduction(min : least)
        for (Index d = 0; d < width; ++d) {
            const double mean = (sums[d + span] - sums[d]) * each;
            shortest[d] = single(mean);
            least = mean < least ? mean : least;
        }
        for (Index kind = 0; kind < 2; ++kind) {
            if (least * band.most(kind, i) > quiet[2 * kind + 1]) continue;
            quiet[2 * kind + 1] = least * band.most(kind, i);
            quiet[2 * kind] = quiet[2 * kind + 1] * band.usual(kind, i);
        }
    }
}

}  // namespace

void Band::check() const {
    require(0 < step && step < LARGEST && delays > 0 && matched.size() > 0 && spans.size() > 0,
            "counts must be positive");
    require(0 < image && image < LARGEST, "image must be positive");
    RowFft::check(n_fft, std::max(matched.shape[2], delays));
    require_indices(spans, delays + 1, "spans must be within the delays");
    require_shape("most", most, 2, spans.shape[0]);
    require_shape("usual", usual, 2, spans.shape[0]);
}

double survey(In<Complex, 3> y, const Band& band, View<double, 1> quiet, View<double, 1> gap) {
    const std::vector<float> power = matched_power(y, band);
    const Index width = band.delays;
    std::vector<float> weight(width), lateness(width), onset(width), length(width), cost(width);
    std::vector<Index> first(width), last(width);
    const float unit = 1 / single(band.n_fft), span = PREFIX.single();
    const float weighty = CLUSTERS.single(), luck = single(band.chance);
    double contested = 0;
    fill_quiet(power, band, quiet, weight);
    const float floor = nth_least(weight.data(), width, width / 4);
    for (Index d = 0; d < width; ++d)
        weight[d] = std::sqrt(std::max(power[d] / floor - luck, 0.0F));
    for (Index lag = band.image; lag < width - band.image / 2; lag += band.image) {
        for (Index d = 0; d < width; ++d) {
            if (power[d] < power[d < lag ? d - lag + width : d - lag]) weight[d] = 0;
        }
    }
    const auto least = single(FAINT * *std::max_element(weight.begin(), weight.end()));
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
        moment += weight[d] * real(d);
        energy += held(d) ? power[d] : 0;
    }
    for (Index d = 0; d < width; before += weight[d++]) {
        last[d] = previous;
        previous = held(d) ? d : previous;
        lateness[d] = single((moment + real(width) * before) / total - real(first[d]));
        const Index own = first[d] < width ? first[d] : first[d] - width;
        const Index from_middle = own - width / 2;
        onset[d] = single(from_middle) * unit;
        length[d] = single(last[d] + width - first[d]) * unit;
    }
#pragma omp simd
    for (Index d = 0; d < width; ++d) {
        cost[d] = weighty * (quick_log(lateness[d] + 3) + (weight[d] > 0 ? 1.0F : 0.0F)) -
                  log_timing(onset[d], (3 * lateness[d] + 8) * unit, span) -
                  lasting(onset[d], span) + quick_log(power[d] + floor) / 8 -
                  lasting(length[d], span) / 2;
    }
    const Index cut = std::min_element(cost.begin(), cost.end()) - cost.begin();
    const Index own = first[cut] % width, offset = first[cut] - own + width / 2;
    gap[0] = real(last[cut] - offset) / real(band.n_fft);
    gap[1] = real(first[cut] - offset) / real(band.n_fft);

    const auto begins = [&](Index d) { return held(d) && !held(d ? d - 1 : width - 1); };
    const double limit = (begins(own) ? cost[own] : 1e30) + RIVAL;
    double share = 0;
    for (Index d = 0; d < own; ++d) share -= held(d) ? power[d] : 0;
    for (Index d = 0; d < width; share += held(d) ? power[d] : 0, ++d) {
        if (!begins(d) || !(cost[d] < limit)) continue;
        const double moved = std::abs(share) / energy;
        contested = std::max(contested, std::min(moved, 1 - moved));
    }
    return contested;
}

}  // namespace beamscore
