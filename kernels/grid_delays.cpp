// The delays that are worth the network's time, in beamspace. The twins are in
// method/grid/denoise/ranking.py and beamspace.py.

#include "elementary.hpp"
#include "grid_arrays.hpp"
#include "grid_context.hpp"
#include "hermitian.hpp"
#include "order.hpp"

namespace beamscore {
namespace {

using namespace simd;

CONSTANT(grid.explain.survey, DELAYS_PER_LOOK);
CONSTANT(grid.denoise.ranking, PRIOR_LOOKS);
constexpr float HANN = 1 / 1.5F;  // What gives noise its own variance under that window.

inline Complex windowed(const Complex* z) {
    return std::sqrt(HANN) * (z[HALO] + 0.5F * (z[0] + z[2 * HALO]));
}

template <template <class, int> class Array>
struct RankedOf {
    Array<float, 3> profile;
    Array<float, 2> scores;
    FIELDS(profile, scores)
    NAMED(grid.denoise.ranking, Ranked)
};

void fill_profile(In<Complex, 3> z, Index stream, View<float, 1> profile) {
    const Index antennas = z.shape[0], delays = profile.size();
    std::vector<float> squares(2 * delays);
    for (Index a = 0; a < antennas; ++a) {
        const float* row = parts(z(a, stream).data);
#pragma omp simd
        for (Index j = 0; j < 2 * delays; ++j) {
            const float part = row[j + 2 * HALO] + 0.5F * (row[j] + row[j + 4 * HALO]);
            squares[j] += part * part;
        }
    }
    const float scale = HANN / single(antennas);
    for (Index d = 0; d < delays; ++d) profile[d] = (squares[2 * d] + squares[2 * d + 1]) * scale;
}

void fill_scores(In<float, 2> profile, Index antennas, In<Int, 1> spans, View<float, 1> scores) {
    const Index streams = profile.shape[0], delays = profile.shape[1];
    const float root = std::sqrt(single(antennas)), each = 1 / std::sqrt(single(streams));
    const float luck = std::log(2 * single(streams));
    std::vector<float> pooled(delays), score(delays, -HUGE_VALF);
    std::vector<double> sums(delays + 1);
    for (Index s = 0; s < streams; ++s) {
        const float* own = profile[s].data;
        for (Index d = 0; d < delays; ++d) {
            pooled[d] += (own[d] - 1) * root * each;
            score[d] = std::max(score[d], (own[d] - 1) * root - luck);
        }
    }
    for (Index d = 0; d < delays; ++d) {
        score[d] = std::max(score[d], pooled[d]);
        sums[d + 1] = sums[d] + std::min(pooled[d], 5.0F);
    }
    for (const Index span : spans) {
        const double unit = 1 / std::sqrt(real(span) * DELAYS_PER_LOOK);
        for (Index d = 0; d < delays; ++d) {
            const double stretch =
                sums[std::min(d + span / 2 + 1, delays)] - sums[std::max<Index>(d - span / 2, 0)];
            score[d] = std::max(score[d], single(stretch * unit));
        }
    }
    for (Index d = 0; d < delays; ++d) {
        scores[d] = std::max(
            {score[std::max<Index>(d - 1, 0)], score[d], score[std::min(d + 1, delays - 1)]});
    }
}

RankedOf<Result> delay_scores(In<Complex, 4> z, std::optional<In<bool, 2>> allowed,
                              In<Int, 1> spans) {
    const Index grids = z.shape[0], streams = z.shape[2], delays = z.shape[3] - 2 * HALO;
    require(delays > 0, "z must be longer than its halo");
    require_indices(spans, LARGEST, "spans must not be negative");
    if (allowed) require_shape("allowed", *allowed, grids, delays);
    RankedOf<Result> found{empty<float>(grids, streams, delays), empty<float>(grids, delays)};
    const Unlocked unlocked;
    for (Index g = 0; g < grids; ++g) {
        for (Index s = 0; s < streams; ++s) {
            fill_profile(z[g], s, found.profile(g, s));
            for (Index d = 0; allowed && d < delays; ++d)
                found.profile(g, s, d) *= single((*allowed)(g, d));
        }
        fill_scores(found.profile[g], z.shape[1], spans, found.scores[g]);
    }
    return found;
}
KERNEL(delay_scores);

struct Taken {
    BeamsOf<Result> beams;
    Result<double, 1> on_diagonal;
    Result<Complex, 3> snapshots;
    FIELDS(beams, on_diagonal, snapshots)
    NAMED(grid.denoise.beamspace, Taken)
};

// The streams' eigenvectors, and in those the windowed z at every other chosen delay.
void fill_streams(In<Complex, 3> z, const std::vector<Index>& chosen,
                  const std::vector<float>& excess, const std::vector<float>& shares,
                  View<Complex, 2> streams, View<Complex, 2> snapshots) {
    const Index antennas = z.shape[0], count = z.shape[1], half = (std::ssize(chosen) + 1) / 2;
    const Index length = half * antennas;
    const Planes samples(count, length), turned(count, length);
    const Matrix weights(1, length);
    for (Index n = 0; n < half; ++n)
        std::fill_n(weights[0] + n * antennas, antennas, excess[2 * n] / (1 + excess[2 * n]));
    for (Index a = 0; a < antennas; ++a) {
        for (Index s = 0; s < count; ++s) {
            const Complex* row = z(a, s).data;
            for (Index n = 0; n < half; ++n)
                samples.set(s, n * antennas + a, windowed(row + chosen[2 * n]));
        }
    }
    const Scratch<Precise, 2> covariance(count, count), vectors(count, count);
    double trace = 0;
    for (Index s = 0; s < count; ++s) {
        for (Index t = 0; t <= s; ++t) {
            Floats re = {}, im = {};
            for (Index i = 0; i < length; i += LANES) {
                const Floats a = load(samples.re(s) + i), b = load(samples.im(s) + i);
                const Floats c = load(samples.re(t) + i), d = load(samples.im(t) + i);
                re += load(weights[0] + i) * (a * c + b * d);
                im += load(weights[0] + i) * (b * c - a * d);
            }
            covariance(s, t) = {sum(re), s == t ? 0 : sum(im)};
            covariance(t, s) = std::conj(covariance(s, t));
        }
        trace += covariance(s, s).real();
    }
    const double looks = std::reduce(weights[0], weights[0] + length, 0.0) *
                         std::reduce(shares.begin(), shares.end());
    for (Index s = 0; s < count; ++s) covariance(s, s) += PRIOR_LOOKS * trace / looks * shares[s];
    Hermitian matrix(count);
    matrix.reduce(In<Precise, 2>(covariance));
    matrix.strongest(Scratch<double, 1>(count), vectors);
    for (Index i = 0; i < count * count; ++i)
        streams.data[i] = Complex(vectors(i % count, i / count));
    multiply(left(streams.data, count).transposed(), samples, turned, count, count, length, true);
    for (Index s = 0; s < count; ++s) turned.write(s, snapshots.data + s * length, length);
}

// `Beams.b`, and the power of both views.
void fill_views(In<Complex, 3> z, const std::vector<Index>& chosen, const BeamsOf<Result>& beams,
                Index i) {
    constexpr Index AT_ONCE = Rotation::COLUMNS / 2;
    const Index antennas = z.shape[0], streams = z.shape[1], count = std::ssize(chosen);
    const auto work = [&](Index block, Index end, Index) {
        const Rotation rotation(beams.antennas[i], beams.streams[i]);
        const Planes& values = rotation.values;
        for (Index first = block * AT_ONCE; first < end * AT_ONCE; first += AT_ONCE) {
            const Index n = std::min(AT_ONCE, count - first), *at = &chosen[first];
            for (Index a = 0; a < antennas; ++a) {
                for (Index s = 0; s < streams; ++s) {
                    const Complex* row = z(a, s).data;
                    for (Index d = 0; d < n; ++d) {
                        values.set(rotation.row(s, a), d, row[at[d] + HALO]);
                        values.set(rotation.row(s, a), n + d, windowed(row + at[d]));
                    }
                }
            }
            rotation.into_beams(2 * n);
            for (Index b = 0; b < antennas; ++b) {
                for (Index s = 0; s < streams; ++s) {
                    const float *re = values.re(rotation.row(s, b)),
                                *im = values.im(rotation.row(s, b));
                    values.write(rotation.row(s, b), beams.b(i, b, s).data + first, n);
                    for (Index view = 0; view < 2; ++view, re += n, im += n) {
                        float* power = beams.views.power(i, s, view, b).data + first;
#pragma omp simd
                        for (Index d = 0; d < n; ++d) power[d] = re[d] * re[d] + im[d] * im[d];
                    }
                }
            }
        }
    };
    side_by_side((count + AT_ONCE - 1) / AT_ONCE, 4 * beams.b[i].size(), work);
}

Taken in_beams(In<Complex, 4> z, const RankedOf<In>& ranked, In<Int, 1> some, const Seen& seen,
               const Pattern& pattern, In<Int, 1> members, Index count,
               std::optional<In<Complex, 2>> eigenbasis) {
    const Index grids = members.size(), antennas = z.shape[1], streams = z.shape[2];
    const Index delays = pattern.delays, modes = seen.modes(pattern, some, streams);
    require(0 < count && count <= delays, "count must be within the delays");
    require_shape("z", z, some.size(), seen.antennas(), streams, delays + 2 * HALO);
    require_shape("profile", ranked.profile, some.size(), streams, delays);
    require_shape("scores", ranked.scores, some.size(), delays);
    require_indices(members, some.size(), "members must be within z");
    if (eigenbasis) require_shape("eigenbasis", *eigenbasis, antennas, antennas);
    Taken found{{empty<Int>(grids),
                 empty<Complex>(grids, antennas, streams, count),
                 {empty<float>(grids, streams, 2, antennas, count), empty<Int>(grids),
                  zeros<float>(grids, 4, count), empty<float>(grids, CONTEXT),
                  zeros<float>(grids, streams)},
                 empty<Int>(grids, count),
                 empty<Complex>(grids, antennas, antennas),
                 empty<Complex>(grids, streams, streams)},
                empty<double>(grids),
                empty<Complex>(grids, streams * ((count + 1) / 2), antennas)};
    const Unlocked unlocked;
    const BeamsOf<Result>& beams = found.beams;
    std::vector<float> weakness(delays), excess(count), shares(streams);
    for (Index i = 0; i < grids; ++i) {
        const Index own = members[i], g = beams.some[i] = some[own];
        std::ranges::transform(ranked.scores[own], weakness.begin(), std::negate());
        const std::vector<Index> chosen = places_of_least(weakness.data(), delays, count);
        for (Index n = 0; n < count; ++n) {
            float power = 0;
            for (Index s = 0; s < streams; ++s) power += ranked.profile(own, s, chosen[n]);
            excess[n] = std::max(power / single(streams) - 1, 0.01F);
            beams.delays(i, n) = chosen[n] + seen.start[g];
        }
        for (Index s = 0; s < streams; ++s)
            shares[s] = single(seen.motion.shares(g, s / modes, s % modes));
        fill_streams(z[own], chosen, excess, shares, beams.streams[i], found.snapshots[i]);

        if (eigenbasis) std::ranges::copy(*eigenbasis, beams.antennas[i].data);
        const Basis basis =
            eigenbasis ? Basis{1, 1} : panel_basis(found.snapshots[i], beams.antennas[i]);
        beams.views.angles[i] = basis.angles;
        found.on_diagonal[i] = basis.on_diagonal;
        fill_views(z[own], chosen, beams, i);

        for (Index s = 0; s < streams; ++s) {
            for (Index t = 0; t < streams; ++t)
                beams.views.shares(i, t) += shares[s] * squared(beams.streams(i, s, t));
        }
        const Index strongest = beams.delays(i, std::ranges::max_element(excess) - excess.begin());
        fill_lags(seen, g, pattern, beams.delays[i], strongest, beams.views.lags[i]);
        fill_context(seen, g, pattern, beams.views.context[i]);
    }
    return found;
}
KERNEL(in_beams);

}  // namespace
}  // namespace beamscore
