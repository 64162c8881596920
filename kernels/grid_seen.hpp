// What the steps of method/grid/ hand on. Each array has a first axis of grids.
//
// A record that one kernel makes and another reads is a template over `Result` and `In`.

#pragma once

#include "grid_layout.hpp"

namespace beamscore {

template <template <class, int> class Array>
struct DrawsOf {
    Array<Int, 2> profile;
    Array<double, 3> profiles;
    Array<double, 2> onset, snr;
    Array<double, 1> head, length, begin;
    Array<Int, 1> outline;
    Array<double, 1> unstructured, shapeless;
    FIELDS(profile, profiles, onset, snr, head, length, begin, outline, unstructured, shapeless)
    NAMED(grid.explain.draws, Draws)

    [[nodiscard]] Index count() const { return profile.shape[1]; }
    void check() const {
        const Index grids = profile.shape[0];
        require(count() > 0, "there must be draws");
        require_shape("profiles", profiles, grids, count(), 4);
        require_shape("onset", onset, grids, count());
        require_shape("snr", snr, grids, count());
        require_lengths(grids, head, length, begin, outline, unstructured, shapeless);
    }
};

struct Weighed {
    In<double, 1> centre, noise, observed, doubt;
    DrawsOf<In> draws;
    FIELDS(centre, noise, observed, doubt, draws)

    [[nodiscard]] Index grids() const { return centre.shape[0]; }
    void check() const { require_lengths(grids(), noise, observed, doubt, draws.head); }
};

template <template <class, int> class Array>
struct PosteriorOf {
    Array<Complex, 5> h;
    Array<Complex, 4> residual;
    Array<double, 1> absorbed, disagreement, likelihood;
    FIELDS(h, residual, absorbed, disagreement, likelihood)
    NAMED(grid.explain.posterior, Posterior)

    void check() const {
        require_shape("residual", residual, h.shape[0], h.shape[1], h.shape[3], h.shape[4]);
        require_lengths(h.shape[0], absorbed, disagreement, likelihood);
    }
};

struct Explained {
    Weighed weighed;
    PosteriorOf<In> posterior;
    In<Complex, 2> rotation;
    In<double, 1> tiles, jumps, lost, power;
    FIELDS(weighed, posterior, rotation, tiles, jumps, lost, power)
};

template <template <class, int> class Array>
struct MotionOf {
    Array<Int, 1> kept;
    Array<Complex, 4> modes;
    Array<double, 3> shares;
    Array<Precise, 4> weights;
    Array<double, 3> unexplained;
    Array<double, 2> aliased, offset;
    FIELDS(kept, modes, shares, weights, unexplained, aliased, offset)
    NAMED(grid.time.motion, Motion)
};

struct Seen {
    In<double, 1> power, error;
    Explained explained;
    In<Int, 1> start;
    MotionOf<In> motion;
    FIELDS(power, error, explained, start, motion)

    [[nodiscard]] Index grids() const { return power.shape[0]; }
    [[nodiscard]] Index antennas() const { return explained.posterior.h.shape[1]; }
    [[nodiscard]] Index symbols() const { return motion.weights.shape[2]; }

    // For `some` of its grids, with so many streams. Returns their modes for each port.
    [[nodiscard]] Index modes(const Pattern& pattern, In<Int, 1> some, Index streams) const {
        const Index ports = pattern.ports(), most = motion.modes.shape[2];
        require_lengths(grids(), error, start, explained.weighed.centre, explained.tiles,
                        explained.jumps, explained.lost, explained.power);
        require_shape("h", explained.posterior.h, grids(), antennas(), ports, pattern.rows(),
                      pattern.positions());
        require_shape("rotation", explained.rotation, grids(), pattern.positions());
        require_shape("modes", motion.modes, grids(), ports, most, pattern.rows());
        require_shape("shares", motion.shares, grids(), ports, most);
        require_shape("weights", motion.weights, grids(), ports, symbols(), most);
        require_shape("unexplained", motion.unexplained, grids(), ports, symbols());
        require_indices(some, grids(), "some must be within the batch");
        require_bounded(start);
        require(antennas() > 0 && streams > 0 && streams % ports == 0 && streams / ports <= most,
                "the streams must be modes of the ports");
        return streams / ports;
    }
};

template <template <class, int> class Array>
struct ViewsOf {
    Array<float, 5> power;
    Array<Int, 1> angles;
    Array<float, 3> lags;
    Array<float, 2> context, shares;
    FIELDS(power, angles, lags, context, shares)
    NAMED(grid.denoise.features, Views)
};

template <template <class, int> class Array>
struct BeamsOf {
    Array<Int, 1> some;
    Array<Complex, 4> b;
    ViewsOf<Array> views;
    Array<Int, 2> delays;
    Array<Complex, 3> antennas, streams;
    FIELDS(some, b, views, delays, antennas, streams)
    NAMED(grid.denoise.beamspace, Beams)
};

template <template <class, int> class Array>
struct PriorOf {
    Array<float, 4> variance;
    Array<float, 2> shift, error;
    Array<float, 3> opinion;
    FIELDS(variance, shift, error, opinion)
    NAMED(grid.denoise.prior, Prior)
};

template <template <class, int> class Array>
struct FoundOf {
    Array<Int, 1> some;
    Array<Complex, 5> responses;
    Array<float, 3> trust, power, error;
    FIELDS(some, responses, trust, power, error)
    NAMED(grid.denoise.blend, Found)

    // Returns the count of its modes.
    [[nodiscard]] Index checked(const Seen& seen, const Pattern& pattern) const {
        const Index grids = some.shape[0], ports = pattern.ports();
        const Index modes = seen.modes(pattern, some, ports * trust.shape[2]);
        require_shape("responses", responses, grids, seen.antennas(), ports, modes,
                      pattern.length());
        for (const auto& each : {trust, power, error}) {
            require_shape("a figure", each, grids, ports, modes);
        }
        return modes;
    }
};

// The explanations' mean by mode, in the responses' units, as `blend.by_mode` gives it.
class MeanByMode {
public:
    MeanByMode(const Seen& seen, const Pattern& pattern, Index grid, Index modes)
        : h(seen.explained.posterior.h[grid]), factors(pattern.ports(), modes, pattern.rows()) {
        for (Index i = 0; i < factors.size(); ++i) {
            const Index row = i % pattern.rows(), mode = i / pattern.rows() % modes;
            const Index port = i / pattern.rows() / modes;
            const double scale = pattern.energy(port, row) / seen.explained.weighed.noise[grid];
            factors.data[i] = seen.motion.modes(grid, port, mode, row) * single(std::sqrt(scale));
        }
    }

    // Calls visit(at, values) for each vector of its positions, as in `over_pairs`.
    void each(Index antenna, Index port, Index mode, auto visit) const {
        const Complex *first = h(antenna, port).data, *own = factors(port, mode).data;
        const Index rows = h.shape[2], positions = h.shape[3];
        const Complex only = own[0];
        simd::over_pairs(positions, [&](auto at) {
            simd::Floats mean = simd::times(at(first), only);
            for (Index r = 1; r < rows; ++r) mean += simd::times(at(first + r * positions), own[r]);
            visit(at, mean);
        });
    }

private:
    In<Complex, 4> h;
    Scratch<Complex, 3> factors;
};

// The pattern's shares, each twice, to weigh the parts of complex numbers with.
inline std::vector<Complex> paired_shares(const Pattern& pattern) {
    std::vector<Complex> pairs(pattern.positions());
    for (Index p = 0; p < pattern.positions(); ++p)
        pairs[p] = {pattern.shares[p], pattern.shares[p]};
    return pairs;
}

}  // namespace beamscore
