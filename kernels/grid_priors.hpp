// The densities of method/grid/explain/priors.py that kernels evaluate.

#pragma once

#include <cmath>

#include "elementary.hpp"

namespace beamscore {

inline float log_timing(float onset, float head, float prefix) {
    const float scale = 0.2F * head + prefix / 16, ratio = onset / scale;
    return quick_log(0.5F / scale) - 1.5F * quick_log(1 + ratio * ratio);
}

inline float lasting(float length, float prefix) {
    const float ratio = length / (2 * prefix);
    return -3 * quick_log(1 + ratio * ratio * ratio * ratio);
}

inline double offset(double shift, double driving) {
    const double scale = driving / 2, ratio = shift / scale;
    return 0.75 / scale * std::pow(1 + ratio * ratio, -2.5);
}

}  // namespace beamscore
