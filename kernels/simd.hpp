// Vectors as wide as the instruction set has them, and scratch matrices whose rows are whole
// vectors.

#pragma once

#include <algorithm>
#include <cmath>
#include <cstring>
#include <memory>

#include "records.hpp"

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

template <class T>
T squared(std::complex<T> z) {
    return z.real() * z.real() + z.imag() * z.imag();
}

// An array of complex numbers is one of twice as many real ones.
inline const float* parts(const Complex* z) { return reinterpret_cast<const float*>(z); }
inline float* parts(Complex* z) { return reinterpret_cast<float*>(z); }

// Lane i of the result is lane Pick(i) of a, followed by b.
template <auto Pick>
[[gnu::always_inline]] inline Floats shuffled(Floats a, Floats b) {
    return [&]<int... I>(std::integer_sequence<int, I...>) {
#ifdef __clang__
        return __builtin_shufflevector(a, b, Pick(I)...);
#else
        return __builtin_shuffle(a, b, Integers{Pick(I)...});
#endif
    }(std::make_integer_sequence<int, LANES>{});
}

// Of as many vectors as they have lanes, in place.
template <int Block = LANES / 2>
[[gnu::always_inline]] inline void transpose(Floats* rows) {
    constexpr auto low = [](int i) { return i & Block ? int{LANES} + i - Block : i; };
    constexpr auto high = [](int i) { return i & Block ? int{LANES} + i : i + Block; };
#pragma GCC unroll 16
    for (int row = 0; row < LANES; ++row) {
        if (row & Block) continue;
        const Floats a = rows[row], b = rows[row + Block];
        rows[row] = shuffled<low>(a, b);
        rows[row + Block] = shuffled<high>(a, b);
    }
    if constexpr (Block > 1) transpose<Block / 2>(rows);
}

// Products of complex numbers that lie in vectors as they do in arrays, each as a pair of lanes.
inline Floats times_i(Floats z) {
    return shuffled<[](int i) { return i % 2 ? i - 1 : int{LANES} + i + 1; }>(z, -z);
}
inline Floats times(Floats z, Complex factor) {
    return z * factor.real() + times_i(z) * factor.imag();
}
inline Floats times(Floats z, Floats factors) {
    return z * shuffled<[](int i) { return i / 2 * 2; }>(factors, factors) +
           times_i(z) * shuffled<[](int i) { return i / 2 * 2 + 1; }>(factors, factors);
}

// Calls body(at) for each vector of so many complex numbers. at(z) loads it from an array z, with
// zeros after the last, and at(z, values) stores it.
[[gnu::always_inline]] inline void over_pairs(Index count, auto body) {
    struct Whole {
        Index first;
        Floats operator()(const Complex* z) const { return load(parts(z + first)); }
        void operator()(Complex* z, Floats values) const { store(parts(z + first), values); }
    };
    struct Rest {
        Index first, left;
        Floats operator()(const Complex* z) const {
            Floats values = {};
#pragma GCC unroll 8
            for (Index i = 0; i < LANES / 2 - 1; ++i) {
                if (i < left)
                    values[2 * i] = z[first + i].real(), values[2 * i + 1] = z[first + i].imag();
            }
            return values;
        }
        void operator()(Complex* z, Floats values) const {
#pragma GCC unroll 8
            for (Index i = 0; i < LANES / 2 - 1; ++i) {
                if (i < left) z[first + i] = {values[2 * i], values[2 * i + 1]};
            }
        }
    };
    Index first = 0;
    for (; first + LANES / 2 <= count; first += LANES / 2) body(Whole{first});
    if (first < count) body(Rest{first, count - first});
}

inline void split(const Complex* z, Index count, float* re, float* im) {
    const float* pairs = parts(z);
#pragma omp simd
    for (Index i = 0; i < count; ++i) re[i] = pairs[2 * i], im[i] = pairs[2 * i + 1];
}

inline void join(const float* re, const float* im, Index count, Complex* z) {
    float* pairs = parts(z);
#pragma omp simd
    for (Index i = 0; i < count; ++i) pairs[2 * i] = re[i], pairs[2 * i + 1] = im[i];
}

// A matrix of zeros. What lies between a row's last column and its stride may be computed on.
class Matrix {
public:
    Index stride;

    // It is aligned by hand, which is several times quicker than an aligned allocation.
    Matrix(Index rows, Index columns)
        : stride(padded(columns)), room(new float[rows * stride + LANES]) {
        first = room.get() +
                -reinterpret_cast<std::uintptr_t>(room.get()) % sizeof(Floats) / sizeof(float);
        std::fill_n(first, rows * stride, 0.0F);
    }

    float* operator[](Index row) const { return first + row * stride; }

private:
    std::unique_ptr<float[]> room;
    float* first;
};

// A complex one, in which each row is its real parts and then its imaginary ones.
class Planes {
public:
    Index stride;

    Planes(Index rows, Index columns) : stride(padded(columns)), both(2 * rows, columns) {}

    [[nodiscard]] float* re(Index row) const { return both[2 * row]; }
    [[nodiscard]] float* im(Index row) const { return both[2 * row + 1]; }
    void clear(Index first, Index rows) const { std::fill_n(re(first), 2 * rows * stride, 0.0F); }
    [[nodiscard]] Complex at(Index row, Index i) const { return {re(row)[i], im(row)[i]}; }

    void set(Index row, Index i, Complex z) const {
        re(row)[i] = z.real();
        im(row)[i] = z.imag();
    }

    void read(Index row, const Complex* from, Index count) const {
        split(from, count, re(row), im(row));
    }
    void write(Index row, Complex* to, Index count, Index first = 0) const {
        join(re(row) + first, im(row) + first, count, to);
    }

private:
    Matrix both;
};

}  // namespace beamscore::simd
