// From the responses to the channel and its error. The twins are in method/grid/back.py.

#include "grid_seen.hpp"
#include "turns.hpp"

namespace beamscore {
namespace {

using namespace simd;

CONSTANT(grid.back, GROWTH);

template <template <class, int> class Array>
struct CourseOf {
    Array<Precise, 4> weights;
    Array<double, 3> unexplained, error;
    Array<double, 2> power;
    FIELDS(weights, unexplained, error, power)
    NAMED(grid.time.tracking, Course)
};

struct Piece {
    Pattern pattern;
    In<float, 3> distance;
    FIELDS(pattern, distance)
};

struct Wanted {
    In<Int, 1> symbols, subcarriers;
    FIELDS(symbols, subcarriers)
};

struct Written {
    Result<double, 4> err_var;
    Result<double, 1> found, at_tones;
    FIELDS(err_var, found, at_tones)
    NAMED(grid.back, Written)
};

CourseOf<Result> course_of(const FoundOf<In>& found, const Seen& seen, const Pattern& pattern) {
    const Index grids = found.some.size(), ports = pattern.ports(),
                modes = found.checked(seen, pattern);
    CourseOf<Result> course{empty<Precise>(grids, ports, seen.symbols(), modes),
                            empty<double>(grids, ports, seen.symbols()),
                            empty<double>(grids, ports, modes), empty<double>(grids, ports)};
    for (Index i = 0; i < grids; ++i) {
        const Index g = found.some[i];
        std::ranges::copy(seen.motion.unexplained[g], course.unexplained[i].data);
        for (Index t = 0; t < ports; ++t) {
            double whole = 0;
            for (Index m = 0; m < modes; ++m) whole += found.power(i, t, m) + found.error(i, t, m);
            const double per_noise = seen.explained.weighed.noise[g] / pattern.port_energy[t];
            course.power(i, t) = whole * per_noise;
            for (Index m = 0; m < modes; ++m) {
                const double most = seen.motion.shares(g, t, m) * whole + found.power(i, t, m);
                course.error(i, t, m) = std::min<double>(found.error(i, t, m), most);
                for (Index s = 0; s < seen.symbols(); ++s) {
                    course.weights(i, t, s, m) =
                        seen.motion.weights(g, t, s, m) * std::sqrt(per_noise);
                }
            }
        }
    }
    return course;
}
KERNEL(course_of);

// Wanted subcarriers that follow each other in the responses too.
struct Run {
    Index first, count, place;
};

std::vector<Run> runs_of(In<Int, 1> subcarriers, const Pattern& pattern) {
    std::vector<Run> runs;
    for (Index n = 0, length = pattern.length(), next = length; n < subcarriers.size();
         ++n, ++next) {
        if (next == length || subcarriers[n] != subcarriers[n - 1] + 1) {
            next = ((subcarriers[n] - pattern.origin) % length + length) % length;
            runs.push_back({n, 0, next});
        }
        ++runs.back().count;
    }
    return runs;
}

// What puts back one grid's rotations and its delay.
std::vector<Complex> factors_at(In<Int, 1> subcarriers, const Seen& seen, Index g,
                                const Pattern& pattern) {
    const Index count = subcarriers.size();
    std::vector<double> positions(count);
    for (Index n = 0; n < count; ++n)
        positions[n] = real(subcarriers[n] - pattern.origin) - pattern.middle();
    const Planes ramp(1, count);
    turns(-seen.explained.weighed.centre[g], positions.data(), count, ramp.re(0), ramp.im(0));
    std::vector<Complex> factors(count);
    for (Index n = 0; n < count; ++n) {
        const Index place =
            std::clamp<Index>(subcarriers[n] - pattern.origin, 0, pattern.positions() - 1);
        if (2 * std::abs(positions[n]) < real(pattern.n_fft))
            factors[n] = seen.explained.rotation(g, place) * ramp.at(0, n);
    }
    return factors;
}

// out = scale·Σ weights[mode]·placed[mode]. Double precision is for a scale beyond the single's.
template <class T>
void combine(In<Complex, 1> weights, In<Complex, 2> placed, T scale, Complex* room,
             std::complex<T>* out) {
    const Index modes = placed.shape[0], count = placed.shape[1];
    const Complex first = weights[0];
    over_pairs(count, [&](auto at) {
        Floats total = times(at(placed.data), first);
        for (Index m = 1; m < modes; ++m)
            total += times(at(placed.data + m * count), weights.data[m]);
        if constexpr (std::is_same_v<T, float>) {
            at(out, total * scale);
        } else {
            at(room, total);
        }
    });
    if constexpr (!std::is_same_v<T, float>) {
        for (Index n = 0; n < count; ++n) out[n] = Precise(room[n]) * scale;
    }
}

template <class T>
void fill_channel(const FoundOf<In>& found, Index i, In<Complex, 3> weights, const Seen& seen,
                  const Pattern& pattern, In<Int, 1> subcarriers, View<std::complex<T>, 4> h) {
    const Index g = found.some[i], ports = pattern.ports(), modes = weights.shape[2],
                count = subcarriers.size();
    const MeanByMode mean(seen, pattern, g, modes);
    const std::vector<Run> runs = runs_of(subcarriers, pattern);
    const std::vector<Complex> factors = factors_at(subcarriers, seen, g, pattern);
    const auto scale = static_cast<T>(std::sqrt(seen.power[g]) / pattern.unit);
    side_by_side(h.shape[0] * ports, h.size(), [&](Index first, Index end, Index) {
        const Scratch<Complex, 2> placed(modes, count);
        std::vector<Complex> room(std::max(pattern.length(), count));
        for (Index row = first; row < end; ++row) {
            const Index a = row / ports, t = row % ports;
            for (Index m = 0; m < modes; ++m) {
                const Complex* own = found.responses(i, a, t, m).data;
                const float theirs = 1 - found.trust(i, t, m);
                Complex* blend = room.data();
                mean.each(a, t, m, [&](auto at, Floats other) {
                    at(blend, at(own) + theirs * (other - at(own)));
                });
                std::copy(own + pattern.positions(), own + pattern.length(),
                          blend + pattern.positions());
                for (const Run& run : runs) {
                    const Complex *from = blend + run.place, *factor = &factors[run.first];
                    Complex* to = placed[m].data + run.first;
                    if (run.count == 1) *to = *from * *factor;
                    if (run.count > 1)
                        over_pairs(run.count,
                                   [&](auto at) { at(to, times(at(from), at(factor))); });
                }
            }
            for (Index s = 0; s < h.shape[2]; ++s)
                combine(weights(t, s), placed, scale, room.data(), h(a, t, s).data);
        }
    });
}

// For one port: the share of the channel at each subcarrier that no pilot is near enough to tell.
void fill_out_of_reach(const CourseOf<In>& course, Index i, Index t, const Seen& seen, Index g,
                       const Piece& piece, In<Int, 1> subcarriers, std::vector<double>& lost) {
    const Weighed& weighed = seen.explained.weighed;
    const Index furthest = piece.pattern.n_fft / 4;
    const double band = real(piece.pattern.n_fft) / 2, most = std::ranges::max(course.error(i, t));
    const double extent =
        (weighed.draws.head[g] * band / 4 + 0.5) / (1 + seen.explained.jumps[g] * band);
    const double growth = most * most * GROWTH / band / extent,
                 white = weighed.draws.unstructured[g];
    const double relative = course.error(i, t, 0) * weighed.noise[g] /
                            piece.pattern.port_energy[t] / course.power(i, t);
    const In<Complex, 1> factors = seen.explained.rotation[g];
    const Index origin = piece.pattern.origin;
    const float *outside = piece.distance(0, t).data, *apart = piece.distance(1, t).data;
    for (Index n = 0; n < subcarriers.size(); ++n) {
        const Index place = std::clamp<Index>(subcarriers[n] - origin, 0, factors.size() - 1);
        lost[n] =
            std::max(white * single(apart[subcarriers[n]] > 0), 1.0 - squared(factors[place]));
        if (const double away = outside[subcarriers[n]]; away != 0) {
            const double added = growth * away * (2 + growth * away) * relative;
            lost[n] = std::max(lost[n], away > real(furthest) ? 1 : added / (1 + added));
        }
    }
}

template <class T>
Written write_channel(const FoundOf<In>& found, const CourseOf<In>& course, const Seen& seen,
                      const Piece& piece, In<double, 1> rate, const Wanted& wanted,
                      InOut<std::complex<T>, 5> h) {
    const Pattern& pattern = piece.pattern;
    const Index grids = found.some.size(), ports = pattern.ports(),
                modes = found.checked(seen, pattern);
    const Index symbols = wanted.symbols.size(), count = wanted.subcarriers.size();
    require_shape("weights", course.weights, grids, ports, seen.symbols(), modes);
    require_shape("unexplained", course.unexplained, grids, ports, seen.symbols());
    require_shape("error", course.error, grids, ports, modes);
    require_shape("power", course.power, grids, ports);
    require_shape("distance", piece.distance, 2, ports, piece.distance.shape[2]);
    require_shape("h", h, seen.grids(), seen.antennas(), ports, symbols, count);
    require_lengths(seen.grids(), rate);
    require_indices(wanted.symbols, seen.symbols(), "symbols must be within the grid");
    require_indices(wanted.subcarriers, piece.distance.shape[2],
                    "subcarriers must be within the grid");
    Written written{empty<double>(grids, ports, symbols, count), empty<double>(grids),
                    zeros<double>(grids)};
    const Unlocked unlocked;
    const Scratch<Complex, 3> weights(ports, symbols, modes);
    std::vector<double> lost(count);
    for (Index i = 0; i < grids; ++i) {
        const Index g = found.some[i];
        const double scale = seen.power[g] / (pattern.unit * pattern.unit);
        for (Index t = 0; t < ports; ++t) {
            fill_out_of_reach(course, i, t, seen, g, piece, wanted.subcarriers, lost);
            for (Index s = 0; s < symbols; ++s) {
                const Index symbol = wanted.symbols[s];
                const Precise turned = rate[g] == 0 ? 1 : std::polar(1.0, rate[g] * real(symbol));
                double near = course.power(i, t) * course.unexplained(i, t, symbol) +
                              seen.explained.lost[g] / seen.explained.power[g];
                for (Index m = 0; m < modes; ++m) {
                    near += squared(course.weights(i, t, symbol, m)) * course.error(i, t, m);
                    weights(t, s, m) = Complex(course.weights(i, t, symbol, m) * turned);
                }
                const double rest = std::max(course.power(i, t) - near, 0.0);
                double* out = written.err_var(i, t, s).data;
                for (Index n = 0; n < count; ++n) out[n] = (near + rest * lost[n]) * scale;
            }
        }
        fill_channel(found, i, weights, seen, pattern, wanted.subcarriers, h[g]);
        written.found[i] = std::reduce(found.power[i].begin(), found.power[i].end(), 0.0) /
                           std::reduce(course.error[i].begin(), course.error[i].end());
    }
    return written;
}
KERNEL_IN_BOTH_PRECISIONS(write_channel);

}  // namespace
}  // namespace beamscore
