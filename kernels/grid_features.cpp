// Into the network, and out of it. The twins are in method/grid/denoise/features.py and prior.py.

#include "elementary.hpp"
#include "grid_seen.hpp"

namespace beamscore {
namespace {

using namespace simd;

CONSTANT(grid.denoise.features, LAG_SCALES);
CONSTANT(grid.denoise.taps, FURTHEST);

template <template <class, int> class Array>
struct FeaturesOf {
    Array<float, 4> x, planes, line, across, facts;
    Array<float, 2> slope;
    FIELDS(x, planes, line, across, facts, slope)
    NAMED(grid.denoise.features, Features)
};

inline float level(float power) { return 0.4F * quick_log(power + 0.3F); }
inline float softsign(float x) { return x / (1 + std::abs(x)); }
inline float sigmoid(float x) { return 1 / (1 + quick_exp(-x)); }
inline float over(Index count) { return 1 / single(count); }

// One grid's mean powers. The last rows are those over all the streams.
struct Means {
    Matrix by_delay;  // [streams and views, delays]
    Matrix by_beam;   // [streams, beams], windowed.
};

// `x`, and in `line` the mean level of the windowed view.
Means fill_levels(In<float, 4> power, const FeaturesOf<Result>& found, Index g) {
    const Index streams = power.shape[0], beams = power.shape[2], delays = power.shape[3];
    Means means{Matrix(2 * streams + 2, delays), Matrix(streams + 1, beams)};
    const Matrix levels(1, delays);
    for (Index s = 0; s < streams; ++s) {
        for (Index view = 0; view < 2; ++view) {
            const float each = over(beams), counted = view ? each : 0;
            float *mean = means.by_delay[2 * s + view], *own = levels[0];
            float* typical = found.line(g * streams + s, 13).data;
            for (Index b = 0; b < beams; ++b) {
                const float* from = power(s, view, b).data;
                float energy = 0;
#pragma omp simd reduction(+ : energy)
                for (Index d = 0; d < delays; ++d) {
                    energy += from[d];
                    mean[d] += from[d] * each;
                    typical[d] += counted * (own[d] = level(from[d]));
                }
                float* even = found.x(g * streams + s, 2 * view, b).data;
                float* odd = found.x(g * streams + s, 2 * view + 1, b).data;
#pragma omp simd
                for (Index p = 0; p < delays / 2; ++p)
                    even[p] = own[2 * p], odd[p] = own[2 * p + 1];
                if (view)
                    means.by_beam[streams][b] +=
                        (means.by_beam[s][b] = energy * over(delays)) * over(streams);
            }
            float* all = means.by_delay[2 * streams + view];
            for (Index d = 0; d < delays; ++d) all[d] += mean[d] * over(streams);
        }
    }
    return means;
}

void fill_line(const Matrix& by_delay, const ViewsOf<In>& views, const FeaturesOf<Result>& found,
               Index g) {
    const Index streams = views.power.shape[1], delays = views.power.shape[4];
    const float own = std::sqrt(single(views.power.shape[3])) / 3,
                pooled = own * std::sqrt(single(streams));
    const float *all_plain = by_delay[2 * streams], *all_windowed = by_delay[2 * streams + 1];
    const float *steps = views.lags(g, 0).data, *expected = views.lags(g, 3).data;
    float* slope = found.slope[g].data;
#pragma omp simd
    for (Index d = 1; d < delays - 1; ++d) {
        slope[d] = 0.75F * quick_log((all_windowed[d + 1] + 2) / (all_windowed[d - 1] + 2));
    }
    for (Index s = 0; s < streams; ++s) {
        const View<float, 3> line = found.line[g * streams + s];
        const auto fill = [&](Index channel, auto value) {
            float* out = line[channel].data;
#pragma omp simd
            for (Index d = 0; d < delays; ++d) out[d] = value(d);
        };
        const std::array<const float*, 4> powers{by_delay[2 * s], by_delay[2 * s + 1], all_plain,
                                                 all_windowed};
        for (Index i = 0; i < 4; ++i) {
            const float *power = powers[i], scale = i < 2 ? own : pooled;
            fill(i, [=](Index d) { return level(power[d]); });
            fill(4 + i, [=](Index d) { return 2 * softsign((power[d] - 1) * scale); });
        }
        for (Index i = 0; i < 3; ++i) {
            const float *lag = views.lags(g, i).data, scale = single(LAG_SCALES.all().at(i));
            fill(8 + i, [=](Index d) { return 1.5F * softsign(lag[d] * scale); });
        }
        fill(11, [=](Index d) { return level(expected[d]); });
        fill(12, [=, share = views.shares(g, s)](Index d) { return level(expected[d] * share); });
        for (Index d = 1; d < delays; ++d) line[14].data[d] = steps[d] - steps[d - 1] > 1 ? 1 : 0;
        fill(15, [=](Index d) { return slope[d] / 2; });
    }
}

void fill_planes(In<float, 4> power, const Matrix& by_beam, Index angles, View<float, 3> planes) {
    const Index streams = power.shape[0], beams = power.shape[2], pairs = power.shape[3] / 2;
    std::vector<float> weights(streams);
    for (Index s = 0; s < streams; ++s) {
        weights[s] =
            std::max(std::reduce(by_beam[s], by_beam[s] + beams) * over(beams) - 0.9F, 0.0F) +
            0.01F;
    }
    const float all = std::reduce(weights.begin(), weights.end()), each = over(streams) / 2;
    const Matrix together(angles, pairs);
    for (Index b = 0; b < beams; ++b) {
        float *plain = planes(0, b).data, *windowed = planes(1, b).data,
              *strong = planes(2, b).data;
        for (Index s = 0; s < streams; ++s) {
            const float *u = power(s, 0, b).data, *v = power(s, 1, b).data,
                        share = weights[s] / all / 2;
#pragma omp simd
            for (Index p = 0; p < pairs; ++p) {
                plain[p] += each * (u[2 * p] + u[2 * p + 1]);
                windowed[p] += each * (v[2 * p] + v[2 * p + 1]);
                strong[p] += share * (v[2 * p] + v[2 * p + 1]);
            }
        }
        float* pooled = together[b % angles];
        for (Index p = 0; p < pairs; ++p) pooled[p] += strong[p] * (single(angles) / single(beams));
    }
    for (Index b = 0; b < beams; ++b) {
        std::copy_n(together[b % angles], pairs, planes(3, b).data);
        for (Index plane = 0; plane < 4; ++plane) {
            float* own = planes(plane, b).data;
#pragma omp simd
            for (Index p = 0; p < pairs; ++p) own[p] = level(own[p]);
        }
        std::fill_n(planes(6, b).data, pairs, 1.0F);
        std::fill_n(planes(7, b).data, pairs, std::sqrt(over(streams)));
    }
}

FeaturesOf<Result> features(const ViewsOf<In>& views) {
    const auto [grids, streams, two, beams, delays] = views.power.shape;
    require(two == 2 && delays % 2 == 0, "there must be two views, of pairs of delays");
    require(beams > 0 && streams > 0 && delays > 0, "power must not be empty");
    require_lengths(grids, views.angles, views.context);
    require_shape("lags", views.lags, grids, 4, delays);
    require_shape("shares", views.shares, grids, streams);
    for (const Int angles : views.angles)
        require(0 < angles && angles <= beams, "angles must be among the beams");
    const Index rows = beams + beams % 2, pairs = (delays + 3) / 4 * 2,
                known = views.context.shape[1];
    FeaturesOf<Result> found{
        zeros<float>(grids * streams, 4, rows, pairs),   zeros<float>(grids, 8, rows, pairs),
        zeros<float>(grids * streams, 16, 1, 2 * pairs), zeros<float>(grids, 5, rows, streams),
        empty<float>(grids * streams, known + 7, 1, 1),  zeros<float>(grids, delays)};
    const Unlocked unlocked;
    const float deviation = std::sqrt(over(delays));
    for (Index g = 0; g < grids; ++g) {
        const Means means = fill_levels(views.power[g], found, g);
        fill_line(means.by_delay, views, found, g);
        fill_planes(views.power[g], means.by_beam, views.angles[g], found.planes[g]);
        for (Index s = 0; s < streams; ++s) {
            for (Index b = 0; b < beams; ++b) {
                for (Index i = 0; i < 2; ++i) {
                    const float power = means.by_beam[i ? streams : s][b];
                    found.across(g, i, b, s) = level(power);
                    found.across(g, 2 + i, b, s) = 2 * softsign((power - 1) / (3 * deviation));
                }
                found.across(g, 4, b, s) = deviation;
            }
            float* facts =
                std::ranges::copy(views.context[g], found.facts[g * streams + s].data).out;
            for (const Index size : {beams, streams, delays, Index{views.angles[g]}})
                *facts++ = std::sqrt(over(size));
            std::ranges::copy(
                std::array{single(streams > 1), views.shares(g, s), single(beams == 1)}, facts);
        }
    }
    return found;
}
KERNEL(features);

struct Logits {
    In<float, 4> by_pixel;
    In<float, 5> by_delay;
    In<float, 4> by_beam, by_stream;
    FIELDS(by_pixel, by_delay, by_beam, by_stream)
};

// One stream's variances, and its error.
float fill_variances(const Logits& logits, In<float, 3> x, const PriorOf<Result>& prior, Index g,
                     Index s) {
    const Index beams = prior.variance.shape[1], pairs = prior.variance.shape[3] / 2;
    const In<float, 3> pixels = logits.by_pixel[g * prior.variance.shape[2] + s];
    const Matrix both(2, pairs);
    float error = 0;
    for (Index b = 0; b < beams; ++b) {
        for (Index half = 0; half < 2; ++half) {
            const float *gain = pixels(half, b).data, *levels = x(2 + half, b).data;
            const float *by_delay = logits.by_delay(g, s, half).data,
                        by_beam = logits.by_beam(g, 0, b, s);
            const float* lean = logits.by_delay(g, s, 2 + half).data;
            float* to = both[half];
#pragma omp simd
            for (Index p = 0; p < pairs; ++p) {
                const float sum =
                    3 * (gain[p] + by_delay[p] + by_beam) - 1.5F + levels[p] * (2.5F + lean[p]);
                const float above = sum < -10 ? -10 : sum;
                to[p] = quick_exp(above > 24 ? 24 : above);
            }
        }
        const float *doubt = pixels(2, b).data, *even = both[0], *odd = both[1];
        float* variance = prior.variance(g, b, s).data;
#pragma omp simd reduction(+ : error)
        for (Index p = 0; p < pairs; ++p) {
            variance[2 * p] = even[p], variance[2 * p + 1] = odd[p];
            error += sigmoid(3 * doubt[p] - 3);
        }
    }
    return 4 * error + 1e-4F;
}

PriorOf<Result> prior_of(const Logits& logits, const FeaturesOf<In>& given, Index beams) {
    const Index grids = given.slope.shape[0], delays = given.slope.shape[1];
    const Index streams = given.across.shape[3], rows = given.x.shape[2], pairs = given.x.shape[3];
    require(0 < beams && beams <= rows && delays % 2 == 0 && delays <= 2 * pairs,
            "the beams and the delays must be within x");
    require_shape("x", given.x, grids * streams, 4, rows, pairs);
    require_shape("by_pixel", logits.by_pixel, grids * streams, 3, rows, pairs);
    require_shape("by_delay", logits.by_delay, grids, streams, 8, 1, pairs);
    require_shape("by_beam", logits.by_beam, grids, 1, rows, streams);
    require_shape("by_stream", logits.by_stream, grids * streams, 6, 1, 1);
    PriorOf<Result> prior{empty<float>(grids, beams, streams, delays), zeros<float>(grids, delays),
                          empty<float>(grids, streams), empty<float>(grids, streams, 4)};
    const Unlocked unlocked;
    for (Index g = 0; g < grids; ++g) {
        float* shift = prior.shift[g].data;
        const float* slope = given.slope[g].data;
        for (Index s = 0; s < streams; ++s) {
            prior.error(g, s) = fill_variances(logits, given.x[g * streams + s], prior, g, s);
            const float *terms = logits.by_stream[g * streams + s].data,
                        size = std::log(prior.error(g, s) * over(beams)) / 3;
            const std::array opinion{5 * (terms[0] + terms[2] * size), terms[1],
                                     terms[3] + terms[5] * size, terms[4] / 2};
            std::ranges::copy(opinion, prior.opinion(g, s).data);
            const float *pull = logits.by_delay(g, s, 4).data,
                        *push = logits.by_delay(g, s, 6).data;
            for (Index d = 0; d < delays; ++d) {
                const Index at = d % 2 * pairs + d / 2;
                shift[d] += (pull[at] + 0.35F) * slope[d] + push[at] / 2;
            }
        }
        const float furthest = FURTHEST.single(), each = 2 * over(streams);
#pragma omp simd
        for (Index d = 0; d < delays; ++d) shift[d] = furthest * (2 * sigmoid(each * shift[d]) - 1);
    }
    return prior;
}
KERNEL(prior_of);

}  // namespace
}  // namespace beamscore
