// Sums along the tiles, for a step at every place, as in method/grid/explain/steps.py.
//
// y is one grid's [antennas, rows, positions], of which one antenna in `step` counts.

#pragma once

#include "grid_layout.hpp"

namespace beamscore {

struct Outline {
    double onset;
    std::vector<In<float, 3>> whitening;
    FIELDS(onset, whitening)

    void check_against(const std::vector<Filter>& kinds) const;
};

std::vector<float> jumps(In<Complex, 3> y, Index step, double centre,
                         const std::vector<Filter>& kinds, const Outline& under);

void add_crosses(In<Complex, 3> y, Index step, double onset, const Filter& kind, Index profile,
                 double snr, Complex* crosses);

}  // namespace beamscore
