// Paths between the spectrum's delays. The twin is method/grid/denoise/taps.py.

#pragma once

#include "simd.hpp"

namespace beamscore {

constexpr Index REACH = 3, TAPS = 2 * REACH + 1;

// out = Tᵀ·x, for taps [TAPS, delays]: what each path meets of x.
inline void gather_taps(In<float, 2> taps, const float* x, float* out) {
    const Index delays = taps.shape[1];
    std::fill_n(out, delays, 0.0F);
    for (Index m = -REACH; m <= REACH; ++m) {
        const float* tap = taps[m + REACH].data;
        const Index end = delays - std::max<Index>(m, 0);
#pragma omp simd
        for (Index i = std::max<Index>(-m, 0); i < end; ++i) out[i] += tap[i] * x[i + m];
    }
}

// out = T·c: the paths' amounts as coefficients.
inline void spread_taps(In<float, 2> taps, const float* c, float* out) {
    const Index delays = taps.shape[1];
    std::fill_n(out, delays, 0.0F);
    for (Index m = -REACH; m <= REACH; ++m) {
        const float* tap = taps[m + REACH].data;
        const Index end = delays - std::max<Index>(m, 0);
#pragma omp simd
        for (Index i = std::max<Index>(-m, 0); i < end; ++i) out[i + m] += tap[i] * c[i];
    }
}

}  // namespace beamscore
