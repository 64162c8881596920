// The whole band's power by delay, and its gaps, as in method/grid/explain/survey.py.

#pragma once

#include "grid_layout.hpp"

namespace beamscore {

struct Band {
    Index step, n_fft, delays, image;
    In<Complex, 3> matched;
    In<Int, 1> spans;
    double chance;
    In<double, 2> most, usual;
    FIELDS(step, n_fft, delays, image, matched, spans, chance, most, usual)

    void check() const;
};

// Of one grid. It lowers `quiet`, fills `gap`, and returns `Survey.contested`.
double survey(In<Complex, 3> y, const Band& band, View<double, 1> quiet, View<double, 1> gap);

}  // namespace beamscore
