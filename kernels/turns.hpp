// Phases in cycles as complex numbers, in a form that a compiler vectorises.

#pragma once

#include <numbers>

#include "simd.hpp"

namespace beamscore {

// exp(2πi·cycles) within half a cycle of zero, to 3e-7, from the series of half the angle.
template <class T>
[[gnu::always_inline]] inline void small_turn(T cycles, T& re, T& im) {
    const T x = cycles * std::numbers::pi_v<float>, q = x * x;
    T sine = q * (-1.0F / 39916800.0F) + 1.0F / 362880,
      cosine = q * (1.0F / 479001600.0F) - 1.0F / 3628800;
    for (const float term : {-1.0F / 5040, 1.0F / 120, -1.0F / 6, 1.0F}) sine = sine * q + term;
    for (const float term : {1.0F / 40320, -1.0F / 720, 1.0F / 24, -0.5F, 1.0F})
        cosine = cosine * q + term;
    sine *= x;
    re = cosine * cosine - sine * sine;
    im = 2 * sine * cosine;
}

inline double fraction(double cycles) {
    constexpr double rounding = 0x1.8p52;  // A sum with it has no fraction.
    return cycles - ((cycles + rounding) - rounding);
}

inline void turn(double cycles, float& re, float& im) {
    small_turn(single(fraction(cycles)), re, im);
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

inline void turns(double rate, double first, Index count, Complex* z) {
    float* pairs = simd::parts(z);
#pragma omp simd
    for (int i = 0; i < static_cast<int>(count); ++i) {
        turn(rate * (first + i), pairs[Index{2} * i], pairs[Index{2} * i + 1]);
    }
}

// Likewise for a row of whole numbers under 2¹², to the rows of `ramps`.
inline void turns(double rate, const simd::Matrix& at, const simd::Planes& ramps, Index row) {
    using namespace simd;
    // The first part's products are exact, and the second's are small.
    const double rest = fraction(rate * 4096) / 4096;
    const float coarse = single(fraction(rate - rest)), fine = single(rest), rounding = 0x1.8p23F;
    for (Index i = 0; i < at.stride; i += LANES) {
        const Floats whole = load(at[0] + i) * coarse;
        Floats re, im;
        small_turn(whole - ((whole + rounding) - rounding) + load(at[0] + i) * fine, re, im);
        store(ramps.re(row) + i, re);
        store(ramps.im(row) + i, im);
    }
}

inline simd::Matrix as_row(In<Int, 1> numbers) {
    simd::Matrix row(1, numbers.size());
    for (Index i = 0; i < numbers.size(); ++i) row[0][i] = single(numbers[i]);
    return row;
}

}  // namespace beamscore
