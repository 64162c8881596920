// Bases over the antennas and the streams, as in method/grid/denoise/arrays.py and beamspace.py.

#pragma once

#include "products.hpp"

namespace beamscore {

struct Basis {
    Index angles;
    double on_diagonal;
};

// From snapshots [count, antennas], to `matrix` [beams, antennas].
Basis panel_basis(In<Complex, 2> snapshots, View<Complex, 2> matrix);

// A few delays of every stream and antenna, on their way into those bases or back.
class Rotation {
public:
    static constexpr Index COLUMNS = 32;

    Rotation(In<Complex, 2> over_antennas, In<Complex, 2> over_streams)
        : antennas(over_antennas), streams(over_streams) {}

    [[nodiscard]] Index row(Index stream, Index antenna) const {
        return stream * antennas.shape[0] + antenna;
    }
    void into_beams(Index columns) const { turn(false, columns); }
    void back(Index columns) const { turn(true, columns); }

private:
    void turn(bool inverse, Index columns) const;

    In<Complex, 2> antennas, streams;
    simd::Planes between{antennas.shape[0] * streams.shape[0], COLUMNS};

public:
    simd::Planes values{antennas.shape[0] * streams.shape[0], COLUMNS};
};

}  // namespace beamscore
