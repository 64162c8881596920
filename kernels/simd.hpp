// Vectors as wide as the instruction set has them, and scratch matrices whose rows are whole
// vectors.

#pragma once

#include <algorithm>
#include <cmath>
#include <cstring>
#include <memory>

#include "boundary.hpp"

namespace beamscore::simd {

#if defined(__AVX512F__)
constexpr Index LANES = 16;
#elif defined(__AVX2__)
constexpr Index LANES = 8;
#else
constexpr Index LANES = 4;
#endif

using Floats = float __attribute__((vector_size(4 * LANES)));
using Integers = std::int32_t __attribute__((vector_size(4 * LANES)));

constexpr Index padded(Index count) { return (count + LANES - 1) / LANES * LANES; }

inline Floats load(const float* from) {
    Floats values;
    std::memcpy(&values, from, sizeof values);
    return values;
}

inline void store(float* to, Floats values) { std::memcpy(to, &values, sizeof values); }

inline float sum(Floats values) {
    float total = 0;
#pragma omp simd reduction(+ : total)
    for (Index i = 0; i < LANES; ++i) total += values[i];
    return total;
}

inline float squared(Complex z) { return z.real() * z.real() + z.imag() * z.imag(); }

// An array of complex numbers is one of twice as many real ones.
inline const float* parts(const Complex* z) { return reinterpret_cast<const float*>(z); }
inline float* parts(Complex* z) { return reinterpret_cast<float*>(z); }

// A matrix of zeros. What lies between a row's last column and its stride may be computed on.
class Matrix {
public:
    const Index stride;

    Matrix(Index rows, Index columns)
        : stride(padded(columns)), vectors(new Floats[rows * stride / LANES]()) {}

    float* operator[](Index row) const {
        return reinterpret_cast<float*>(vectors.get()) + row * stride;
    }

private:
    std::unique_ptr<Floats[]> vectors;
};

// A complex one, in which each row is its real parts and then its imaginary ones.
class Planes {
public:
    const Index stride;

    Planes(Index rows, Index columns) : stride(padded(columns)), both(2 * rows, columns) {}

    [[nodiscard]] float* re(Index row) const { return both[2 * row]; }
    [[nodiscard]] float* im(Index row) const { return both[2 * row + 1]; }
    [[nodiscard]] Complex at(Index row, Index i) const { return {re(row)[i], im(row)[i]}; }

    void set(Index row, Index i, Complex z) const {
        re(row)[i] = z.real();
        im(row)[i] = z.imag();
    }

    void read(Index row, const Complex* from, Index count) const {
        float *real = re(row), *imag = im(row);
        const float* pairs = parts(from);
#pragma omp simd
        for (Index i = 0; i < count; ++i) {
            real[i] = pairs[2 * i];
            imag[i] = pairs[2 * i + 1];
        }
    }

    void write(Index row, Complex* to, Index count) const {
        const float *real = re(row), *imag = im(row);
        float* pairs = parts(to);
#pragma omp simd
        for (Index i = 0; i < count; ++i) {
            pairs[2 * i] = real[i];
            pairs[2 * i + 1] = imag[i];
        }
    }

private:
    Matrix both;
};

}  // namespace beamscore::simd
