// The beliefs of method/grid/explain/priors.py that kernels evaluate.

#pragma once

#include <cmath>

#include "elementary.hpp"
#include "records.hpp"

namespace beamscore {

CONSTANT(grid.explain.priors, PREFIX);
CONSTANT(grid.explain.priors, DRIVING);
CONSTANT(grid.explain.priors, FAINTEST);
CONSTANT(grid.explain.priors, SNRS);
CONSTANT(ndarrays, TINY);

inline float log_timing(float onset, float head, float prefix) {
    const float scale = 0.2F * head + prefix / 16, ratio = onset / scale;
    return quick_log(0.5F / scale) - 1.5F * quick_log(1 + ratio * ratio);
}

inline float lasting(float length, float prefix) {
    const float ratio = length / (2 * prefix);
    return -3 * quick_log(1 + ratio * ratio * ratio * ratio);
}

inline double offset(double shift) {
    const double scale = DRIVING / 2, ratio = shift / scale, wide = 1 + ratio * ratio;
    return 0.75 / (scale * wide * wide * std::sqrt(wide));
}

}  // namespace beamscore
