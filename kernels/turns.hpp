// Phases in cycles as complex numbers, in a form that a compiler vectorises.

#pragma once

#include <numbers>

#include "simd.hpp"

namespace beamscore {

// exp(2πi·cycles), to within 3e-7, from the series of half the angle.
inline void turn(double cycles, float& re, float& im) {
    constexpr double rounding = 0x1.8p52;  // A sum with it has no fraction.
    const auto x =
        static_cast<float>((cycles - ((cycles + rounding) - rounding)) * std::numbers::pi);
    const float q = x * x;
    float sine = 1, cosine = 1;
#pragma GCC unroll 8
    for (int n = 12; n > 0; n -= 2) {
        sine = 1 - q * sine * (1.0F / static_cast<float>(n * (n + 1)));
        cosine = 1 - q * cosine * (1.0F / static_cast<float>(n * (n - 1)));
    }
    sine *= x;
    re = cosine * cosine - sine * sine;
    im = 2 * sine * cosine;
}

inline Complex turn(double cycles) {
    float re = 0, im = 0;
    turn(cycles, re, im);
    return {re, im};
}

// exp(2πi·rate·at) for each of `at`.
inline void turns(double rate, const double* at, Index count, float* re, float* im) {
#pragma omp simd
    for (Index i = 0; i < count; ++i) turn(rate * at[i], re[i], im[i]);
}

// Likewise for at = first, first + 1, …
inline void turns(double rate, double first, Index count, float* re, float* im) {
#pragma omp simd
    for (int i = 0; i < static_cast<int>(count); ++i) turn(rate * (first + i), re[i], im[i]);
}

}  // namespace beamscore
