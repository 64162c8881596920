// FFTs of as many rows at once as a vector has lanes, in place. The delays stay in the scrambled
// order that decimation leaves them in, since only some of them are ever read or written.

#pragma once

#include <vector>

#include "turns.hpp"

namespace beamscore {

class RowFft {
public:
    struct Point {
        simd::Floats re, im;

        // A compiler's own copy of a struct goes in halves of vectors, which stalls their loads.
        Point() : re(), im() {}
        Point(simd::Floats x, simd::Floats y) : re(x), im(y) {}
        Point(const Point& other) : re(other.re), im(other.im) {}
        Point& operator=(const Point& other) {  // NOLINT(bugprone-unhandled-self-assignment)
            re = other.re, im = other.im;
            return *this;
        }
    };

    static Point times(const Point& x, float re, float im) {
        return {x.re * re - x.im * im, x.re * im + x.im * re};
    }

    // This thread's own, which lasts until it asks for another length.
    static RowFft& of_length(Index length) {
        thread_local std::unique_ptr<RowFft> last;
        if (!last || last->length != length) last = std::make_unique<RowFft>(length);
        return *last;
    }

    static void check(Index length, Index positions) {
        require(0 < length && length <= (1 << 18) && positions <= length,
                "n_fft must span the band");
        for (const Index prime : {2, 3, 5, 7}) {
            while (length % prime == 0) length /= prime;
        }
        require(length == 1, "n_fft must have no prime factor over 7");
    }

    explicit RowFft(Index size) : length(size), points(size + simd::LANES), roots(size), places{0} {
        for (Index i = 0; i < length; ++i) {
            roots[i] = Complex(std::polar(
                1.0, 2 * std::numbers::pi * static_cast<double>(i) / static_cast<double>(length)));
        }
        for (Index left = length; left > 1;) {
            const Index radix = radix_of(left), done = std::ssize(places);
            left /= radix;
            for (Index i = done; i < done * radix; ++i) {
                places.push_back(places[i % done] + static_cast<int>(i / done * left));
            }
        }
    }

    // Any whole number stands for the one that is within the length.
    [[nodiscard]] Index wrapped(Index at) const { return (at % length + length) % length; }
    Point& position(Index at) { return points[at]; }
    Point& delay(Index at) { return points[places[at]]; }
    void clear_from(Index at) { std::fill(points.begin() + at, points.end(), Point{}); }

    // Positions from the first `count` entries of up to a vector's lanes of rows, and zeros after
    // them. row(lane, at) gives a vector of them, as in `over_pairs`.
    void read(Index rows, Index count, auto row) {
        read(rows, count, row, points.data());
        clear_from(count);
    }

    // The same to other points, which have room for a vector's lanes more.
    static void read(Index rows, Index count, auto row, Point* to) {
        simd::over_pairs(count, [&](auto at) {
            simd::Floats block[simd::LANES];
#pragma GCC unroll 16
            for (Index lane = 0; lane < simd::LANES; ++lane) {
                block[lane] = lane < rows ? row(lane, at) : simd::Floats{};
            }
            simd::transpose(block);
#pragma GCC unroll 8
            for (Index i = 0; i < simd::LANES / 2; ++i)
                to[at.first + i] = {block[2 * i], block[2 * i + 1]};
        });
    }

    // The other way: point(i) for each i below `count`, to rows that are `stride` apart.
    static void write(Index rows, Index count, Complex* to, Index stride, auto point) {
        simd::over_pairs(count, [&](auto at) {
            simd::Floats block[simd::LANES];
#pragma GCC unroll 8
            for (Index i = 0; i < simd::LANES / 2; ++i) {
                const Point own = point(std::min(at.first + i, count - 1));
                block[2 * i] = own.re;
                block[2 * i + 1] = own.im;
            }
            simd::transpose(block);
#pragma GCC unroll 16
            for (Index lane = 0; lane < simd::LANES; ++lane) {
                if (lane < rows) at(to + lane * stride, block[lane]);
            }
        });
    }

    void to_delays() { transform<true>(points.data(), length); }      // Σ x[p]·exp(+2πi·p·d/n)
    void to_positions() { transform<false>(points.data(), length); }  // Σ x[d]·exp(−2πi·p·d/n)

private:
    static Index radix_of(Index size) {
        // Powers of two first, or the later passes' strides would all meet in the cache.
        for (const Index radix : {4, 2, 3, 5}) {
            if (size % radix == 0) return radix;
        }
        return 7;
    }

    template <bool ToDelays>
    void transform(Point* x, Index size) {
        if (size == 1) return;
        // Depth first while a block is larger than the cache, and then pass by pass.
        const Index radix = radix_of(size), part = size / radix;
        if (size <= 420) return passes<ToDelays>(x, size, size);
        if (ToDelays) pass<ToDelays>(x, size, size);
        for (Index r = 0; r < radix; ++r) transform<ToDelays>(x + r * part, part);
        if (!ToDelays) pass<ToDelays>(x, size, size);
    }

    template <bool ToDelays>
    void passes(Point* x, Index size, Index all) {
        if (size == 1) return;
        if (ToDelays) pass<ToDelays>(x, size, all);
        passes<ToDelays>(x, size / radix_of(size), all);
        if (!ToDelays) pass<ToDelays>(x, size, all);
    }

    template <bool ToDelays>
    void pass(Point* x, Index size, Index all) {
        switch (radix_of(size)) {
            case 2:
                return butterflies<2, ToDelays>(x, size, all);
            case 3:
                return butterflies<3, ToDelays>(x, size, all);
            case 4:
                return butterflies<4, ToDelays>(x, size, all);
            case 5:
                return butterflies<5, ToDelays>(x, size, all);
            default:
                return butterflies<7, ToDelays>(x, size, all);
        }
    }

    template <int Radix, bool ToDelays>
    void butterflies(Point* x, Index size, Index all) {
        constexpr float sign = ToDelays ? 1 : -1;
        const Index part = size / Radix, step = length / size;
        float cosine[Radix], sine[Radix];
        for (int r = 0; r < Radix; ++r) {
            cosine[r] = roots[r * (length / Radix)].real();
            sine[r] = sign * roots[r * (length / Radix)].imag();
        }
        for (Point* block = x; part == 1 && block < x + all; block += size) {
            Point out[Radix];
            small_dft<Radix>(block, out, cosine, sine, sign);
#pragma GCC unroll 8
            for (int r = 0; r < Radix; ++r) block[r] = out[r];
        }
        for (Point* block = x; part > 1 && block < x + all; block += size) {
            for (Index j = 0; j < part; ++j) {
                const auto twiddled = [&](const Point& value, int r) {
                    const Complex root = roots[r * j * step];
                    return r ? times(value, root.real(), sign * root.imag()) : value;
                };
                Point in[Radix], out[Radix];
#pragma GCC unroll 8
                for (int r = 0; r < Radix; ++r) {
                    in[r] = ToDelays ? block[j + r * part] : twiddled(block[j + r * part], r);
                }
                small_dft<Radix>(in, out, cosine, sine, sign);
#pragma GCC unroll 8
                for (int r = 0; r < Radix; ++r) {
                    block[j + r * part] = ToDelays ? twiddled(out[r], r) : out[r];
                }
            }
        }
    }

    template <int Radix>
    [[gnu::always_inline]] static void small_dft(const Point* in, Point* out, const float* cosine,
                                                 const float* sine, float sign) {
        const auto plus = [](const Point& a, const Point& b) {
            return Point{a.re + b.re, a.im + b.im};
        };
        const auto minus = [](const Point& a, const Point& b) {
            return Point{a.re - b.re, a.im - b.im};
        };
        if constexpr (Radix == 2) {
            out[0] = plus(in[0], in[1]);
            out[1] = minus(in[0], in[1]);
        } else if constexpr (Radix == 4) {
            const Point even = plus(in[0], in[2]), odd = plus(in[1], in[3]);
            const Point gap = minus(in[0], in[2]), cross = minus(in[1], in[3]);
            const Point turned{-sign * cross.im, sign * cross.re};
            out[0] = plus(even, odd);
            out[1] = plus(gap, turned);
            out[2] = minus(even, odd);
            out[3] = minus(gap, turned);
        } else {  // Outputs k and Radix − k share their products.
            out[0] = in[0];
#pragma GCC unroll 8
            for (int k = 1; 2 * k < Radix; ++k) {
                Point even = in[0], odd;
#pragma GCC unroll 8
                for (int r = 1; 2 * r < Radix; ++r) {
                    const Point sum = plus(in[r], in[Radix - r]), gap = minus(in[r], in[Radix - r]);
                    const float c = cosine[r * k % Radix], s = sine[r * k % Radix];
                    even = {even.re + c * sum.re, even.im + c * sum.im};
                    odd = {odd.re - s * gap.im, odd.im + s * gap.re};
                    if (k == 1) out[0] = plus(out[0], sum);
                }
                out[k] = plus(even, odd);
                out[Radix - k] = minus(even, odd);
            }
        }
    }

    const Index length;
    std::vector<Point> points;
    std::vector<Complex> roots;
    std::vector<int> places;
};

}  // namespace beamscore
