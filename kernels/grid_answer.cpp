// The network's responses, and the trust in them. The twin is in method/grid/denoise/blend.py.

#include "grid_arrays.hpp"
#include "grid_fft.hpp"
#include "grid_seen.hpp"

namespace beamscore {
namespace {

using namespace simd;

CONSTANT(grid.denoise.blend, CLOSEST);
CONSTANT(grid.denoise.blend, COMPARED);

// x [beams, streams, delays] by antenna, and by each port's own modes.
Scratch<Complex, 3> by_antenna(In<Complex, 3> x, In<Complex, 2> over_antennas,
                               In<Complex, 2> over_streams) {
    constexpr Index AT_ONCE = Rotation::COLUMNS;
    const Index antennas = x.shape[0], streams = x.shape[1], count = x.shape[2];
    Scratch<Complex, 3> turned(antennas, streams, count);
    side_by_side((count + AT_ONCE - 1) / AT_ONCE, 2 * x.size(), [&](Index block, Index end, Index) {
        const Rotation rotation(over_antennas, over_streams);
        for (Index first = block * AT_ONCE; first < end * AT_ONCE; first += AT_ONCE) {
            const Index n = std::min(AT_ONCE, count - first);
            for (Index b = 0; b < antennas; ++b) {
                for (Index s = 0; s < streams; ++s)
                    rotation.values.read(rotation.row(s, b), x(b, s).data + first, n);
            }
            rotation.back(n);
            for (Index a = 0; a < antennas; ++a) {
                for (Index s = 0; s < streams; ++s)
                    rotation.values.write(rotation.row(s, a), turned(a, s).data + first, n);
            }
        }
    });
    return turned;
}

// A stream's mean squares over the band and the antennas.
struct Powers {
    double ours, theirs, apart;
};

// The responses [antennas, ports, modes, length] of coefficients x.
std::vector<Powers> fill_responses(In<Complex, 3> x, In<Int, 1> delays, const MeanByMode& mean,
                                   const Pattern& pattern, View<Complex, 4> responses) {
    const Index antennas = x.shape[0], streams = x.shape[1], count = x.shape[2],
                modes = responses.shape[2];
    const Index n_fft = pattern.n_fft, length = pattern.length(), all = antennas * streams;
    const std::vector<Complex> shares = paired_shares(pattern);
    std::vector<Complex> centring(count);
    std::vector<Index> places(count);
    for (Index d = 0; d < count; ++d) {
        centring[d] = turn(pattern.middle() / real(n_fft) * real(delays[d]));
        places[d] = (delays[d] % n_fft + n_fft) % n_fft;
    }
    const Index step = std::max<Index>(antennas / static_cast<Index>(COMPARED) - 1, 0) | 1;
    const Scratch<Powers, 2> sums(MOST_PARTS, streams);
    side_by_side(
        (all + LANES - 1) / LANES, responses.size(), [&](Index block, Index end, Index part) {
            RowFft& fft = RowFft::of_length(n_fft);
            std::vector<RowFft::Point> given(count + LANES);
            for (Index first = block * LANES; first < end * LANES; first += LANES) {
                const Index lanes = std::min(LANES, all - first), after = pattern.reach[1];
                const auto row = [&](Index lane, auto at) {
                    return times(at(x.data + (first + lane) * count), at(centring.data()));
                };
                RowFft::read(lanes, count, row, given.data());
                fft.clear_from(0);
                for (Index d = 0; d < count; ++d) fft.delay(places[d]) = given[d];
                fft.to_positions();
                RowFft::write(lanes, length, responses.data + first * length, length, [&](Index p) {
                    return fft.position(p < after ? p : p - length + n_fft);
                });

                for (Index i = first; i < first + lanes; ++i) {
                    if (i / streams % step) continue;
                    const Index s = i % streams;
                    Floats ours = {}, theirs = {}, apart = {};
                    mean.each(i / streams, s / modes, s % modes, [&](auto at, Floats other) {
                        const Floats own = at(responses.data + i * length),
                                     share = at(shares.data());
                        ours += share * own * own;
                        theirs += share * other * other;
                        apart += share * (own - other) * (own - other);
                    });
                    sums(part, s).ours += sum(ours);
                    sums(part, s).theirs += sum(theirs);
                    sums(part, s).apart += sum(apart);
                }
            }
        });
    std::vector<Powers> powers(streams);
    const Index some = (antennas + step - 1) / step;
    const double compared = real(some);
    for (Index i = 0; i < sums.size(); ++i) {
        powers[i % streams].ours += sums.data[i].ours / compared;
        powers[i % streams].theirs += sums.data[i].theirs / compared;
        powers[i % streams].apart += sums.data[i].apart / compared;
    }
    return powers;
}

// For each of the ports' modes: the network's opinion, and then its error for one antenna.
Scratch<double, 2> opinions(const PriorOf<In>& prior, In<Complex, 2> streams, Index i) {
    const Index beams = prior.variance.shape[1], count = streams.shape[0],
                delays = prior.variance.shape[3];
    Scratch<double, 2> mixed(count, 5);
    for (Index t = 0; t < count; ++t) {
        float alone = 0;
        for (Index b = 0; b < beams; ++b) {
            const float* variance = prior.variance(i, b, t).data;
#pragma omp simd reduction(+ : alone)
            for (Index d = 0; d < delays; ++d) alone += variance[d] / (1 + variance[d]);
        }
        for (Index s = 0; s < count; ++s) {
            for (Index j = 0; j < 4; ++j)
                mixed(s, j) += squared(streams(s, t)) * prior.opinion(i, t, j);
            mixed(s, 4) +=
                squared(streams(s, t)) * std::min(prior.error(i, t), alone) / real(beams);
        }
    }
    return mixed;
}

void weigh_correction(In<double, 2> opinion, const std::vector<Powers>& powers, double expected,
                      double smooth, const FoundOf<Result>& found, Index i) {
    double distance = CLOSEST;
    for (const Powers& own : powers) distance += own.apart;
    const double near = std::pow(std::min(expected / distance, 1.0), 2 - 2 * std::min(smooth, 1.0));
    const double each = expected / real(std::ssize(powers));
    for (Index s = 0; s < std::ssize(powers); ++s) {
        const auto [ours, theirs, apart] = powers[s];
        const double far = std::log(apart / each + CLOSEST);
        const double trust = near * (1 + std::tanh((opinion(s, 0) + opinion(s, 1) * far) / 2)) / 2;
        const double doubt =
            each * std::exp(smooth * std::tanh(opinion(s, 2) + opinion(s, 3) * far));
        found.trust[i].data[s] = single(trust);
        found.power[i].data[s] =
            single(std::max(trust * ours + (1 - trust) * (theirs - trust * apart), 0.0));
        found.error[i].data[s] = single(doubt + trust * trust * (opinion(s, 4) - doubt));
    }
}

FoundOf<Result> responses_of(In<Complex, 4> x, const BeamsOf<In>& beams, const PriorOf<In>& prior,
                             const Seen& seen, const Pattern& pattern) {
    const Index grids = beams.some.size(), antennas = seen.antennas(), ports = pattern.ports();
    const Index streams = x.shape[2], count = x.shape[3],
                modes = seen.modes(pattern, beams.some, streams);
    require_shape("x", x, grids, antennas, streams, count);
    require_shape("delays", beams.delays, grids, count);
    require_shape("antennas", beams.antennas, grids, antennas, antennas);
    require_shape("streams", beams.streams, grids, streams, streams);
    require_shape("variance", prior.variance, grids, antennas, streams, count);
    require_shape("error", prior.error, grids, streams);
    require_shape("opinion", prior.opinion, grids, streams, 4);
    require_bounded(beams.delays);
    RowFft::check(pattern.n_fft, pattern.positions());
    FoundOf<Result> found{empty<Int>(grids),
                          empty<Complex>(grids, antennas, ports, modes, pattern.length()),
                          empty<float>(grids, ports, modes), empty<float>(grids, ports, modes),
                          empty<float>(grids, ports, modes)};
    const Unlocked unlocked;
    for (Index i = 0; i < grids; ++i) {
        const Index g = found.some[i] = beams.some[i];
        const std::vector<Powers> powers =
            fill_responses(by_antenna(x[i], beams.antennas[i], beams.streams[i]), beams.delays[i],
                           MeanByMode(seen, pattern, g, modes), pattern, found.responses[i]);
        const double smooth =
            seen.explained.jumps[g] == 0 ? 1 - seen.explained.weighed.draws.unstructured[g] : 0;
        weigh_correction(opinions(prior, beams.streams[i], i), powers, seen.error[g] * real(ports),
                         smooth, found, i);
    }
    return found;
}
KERNEL(responses_of);

}  // namespace
}  // namespace beamscore
