// The DFT down every column of a small matrix at once, for any length: Stockham's FFT, whose
// innermost loops run along the rows, and so are vectorised.

#pragma once

#include <algorithm>
#include <complex>
#include <cstddef>
#include <memory>
#include <numbers>
#include <vector>

#include "boundary.hpp"

namespace beamscore {

// A row-major complex matrix, as its real and its imaginary plane.
struct SplitMatrix {
    float* re;
    float* im;
};

// Room for two such matrices, since each pass reads one and writes the other.
class SplitPair {
public:
    explicit SplitPair(Index entries) : room_(new float[4 * (entries + 2 * line)]) {
        void* start = room_.get();
        std::size_t spare = 2 * line * sizeof(float);
        auto* first = static_cast<float*>(std::align(line * sizeof(float), 1, start, spare));
        const Index plane = (entries / line + 1) * line;
        now = {first, first + plane};
        next = {first + 2 * plane, first + 3 * plane};
    }

    void advance() { std::swap(now, next); }

    void transpose(Index rows, Index columns) {
        transpose_plane(now.re, next.re, rows, columns);
        transpose_plane(now.im, next.im, rows, columns);
        advance();
    }

    // Multiplies the conjugate by i, which turns the DFT between two of these into its inverse.
    void swap_parts() { std::swap(now.re, now.im); }

    SplitMatrix now{}, next{};

private:
    static constexpr Index line = 16;  // Floats in a cache line.

    static void transpose_plane(const float* from, float* to, Index rows, Index columns) {
        using Four [[gnu::vector_size(16), gnu::aligned(4), gnu::may_alias]] = float;
        if (rows % 4 || columns % 4) {
            for (Index r = 0; r < rows; ++r) {
                for (Index c = 0; c < columns; ++c) to[c * rows + r] = from[r * columns + c];
            }
            return;
        }
        for (Index r = 0; r < rows; r += 4) {
            for (Index c = 0; c < columns; c += 4) {
                Four in[4];
                for (Index i = 0; i < 4; ++i) {
                    in[i] = *reinterpret_cast<const Four*>(from + (r + i) * columns + c);
                }
                for (Index i = 0; i < 4; ++i) {
                    *reinterpret_cast<Four*>(to + (c + i) * rows + r) =
                        Four{in[0][i], in[1][i], in[2][i], in[3][i]};
                }
            }
        }
    }

    std::unique_ptr<float[]> room_;
};

// Fills `out` with gain·exp(−2πi·cycles·m) for m = 0, 1, …
inline void fill_ramp(std::vector<Complex>& out, double cycles, double gain = 1) {
    const auto step = std::polar(1.0, -2 * std::numbers::pi * cycles);
    std::complex<double> value = gain;
    for (Complex& entry : out) {
        entry = Complex(value);
        value *= step;
    }
}

class ColumnFft {
public:
    explicit ColumnFft(Index length) : length_(length), roots_(length) {
        fill_ramp(roots_, 1.0 / static_cast<double>(length));
    }

    // Of `matrix.now`, which is [length, width], with no scaling.
    void operator()(SplitPair& matrix, Index width) const {
        for (Index done = 1; done < length_; matrix.advance()) {
            const Index left = length_ / done;
            Index radix = left % 4 ? 2 : 4;
            while (left % radix) ++radix;
            const Pass pass{matrix.now, matrix.next, left / radix, done * width, done};
            if (radix == 4) {
                by_four(pass);
            } else if (radix == 2) {
                by_two(pass);
            } else {
                by_any(pass, radix);
            }
            done *= radix;
        }
    }

private:
    // From x [radix, groups, run] to y [groups, radix, run]. Its roots are `step` apart.
    struct Pass {
        SplitMatrix x, y;
        Index groups, run, step;
    };

    static void put(const SplitMatrix& y, Index at, float re, float im, const Complex& root) {
        y.re[at] = re * root.real() - im * root.imag();
        y.im[at] = re * root.imag() + im * root.real();
    }

    void by_two(Pass pass) const {
        const SplitMatrix x = pass.x, y = pass.y;
        const Index run = pass.run, apart = pass.groups * run;
        for (Index j = 0; j < pass.groups; ++j) {
            const Complex root = roots_[j * pass.step];
#pragma omp simd
            for (Index q = 0; q < run; ++q) {
                const Index a = j * run + q, b = a + apart, out = 2 * j * run + q;
                const float ar = x.re[a], ai = x.im[a], br = x.re[b], bi = x.im[b];
                y.re[out] = ar + br;
                y.im[out] = ai + bi;
                put(y, out + run, ar - br, ai - bi, root);
            }
        }
    }

    void by_four(Pass pass) const {
        const SplitMatrix x = pass.x, y = pass.y;
        const Index run = pass.run, apart = pass.groups * run;
        for (Index j = 0; j < pass.groups; ++j) {
            const Index turn = j * pass.step;
            const Complex w1 = roots_[turn], w2 = roots_[2 * turn], w3 = roots_[3 * turn];
#pragma omp simd
            for (Index q = 0; q < run; ++q) {
                const Index a = j * run + q, b = a + apart, c = b + apart, d = c + apart;
                const float sum_r = x.re[a] + x.re[c], sum_i = x.im[a] + x.im[c];
                const float gap_r = x.re[a] - x.re[c], gap_i = x.im[a] - x.im[c];
                const float odd_r = x.re[b] + x.re[d], odd_i = x.im[b] + x.im[d];
                const float cross_r = x.im[b] - x.im[d], cross_i = x.re[d] - x.re[b];
                const Index out = 4 * j * run + q;
                y.re[out] = sum_r + odd_r;
                y.im[out] = sum_i + odd_i;
                put(y, out + run, gap_r + cross_r, gap_i + cross_i, w1);
                put(y, out + 2 * run, sum_r - odd_r, sum_i - odd_i, w2);
                put(y, out + 3 * run, gap_r - cross_r, gap_i - cross_i, w3);
            }
        }
    }

    void by_any(Pass pass, Index radix) const {
        const SplitMatrix x = pass.x, y = pass.y;
        const Index run = pass.run;
        std::fill_n(y.re, pass.groups * radix * run, 0.0F);
        std::fill_n(y.im, pass.groups * radix * run, 0.0F);
        for (Index row = 0; row < pass.groups * radix; ++row) {
            const Index j = row % pass.groups;
            for (Index k = 0, turn = 0; k < radix; ++k) {
                const float wr = roots_[turn].real(), wi = roots_[turn].imag();
#pragma omp simd
                for (Index q = 0; q < run; ++q) {
                    const Index in = row * run + q, out = (j * radix + k) * run + q;
                    y.re[out] += x.re[in] * wr - x.im[in] * wi;
                    y.im[out] += x.re[in] * wi + x.im[in] * wr;
                }
                turn += row * pass.step;
                if (turn >= length_) turn -= length_;
            }
        }
    }

    Index length_;
    std::vector<Complex> roots_;
};

}  // namespace beamscore
