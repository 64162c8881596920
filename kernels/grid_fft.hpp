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

    explicit RowFft(Index size) : length(size), points(size), roots(size), places{0} {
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

    // Positions from the first `count` columns of one row for each lane, and zeros after them.
    void read(const simd::Planes& rows, Index count) {
        for (Index p = 0; p < count; ++p) {
            Point point;
#pragma GCC unroll 16
            for (Index lane = 0; lane < simd::LANES; ++lane) {
                point.re[lane] = rows.re(lane)[p];
                point.im[lane] = rows.im(lane)[p];
            }
            points[p] = point;
        }
        clear_from(count);
    }

    void to_delays() { transform<true>(points.data(), length); }      // Σ x[p]·exp(+2πi·p·d/n)
    void to_positions() { transform<false>(points.data(), length); }  // Σ x[d]·exp(−2πi·p·d/n)

private:
    static Index radix_of(Index size) {
        for (const Index radix : {7, 5, 3}) {
            if (size % radix == 0) return radix;
        }
        return size % 4 == 0 ? 4 : 2;
    }

    template <bool ToDelays>
    void transform(Point* x, Index size) {
        if (size == 1) return;
        // Depth first while a block is larger than the cache, and then pass by pass.
        const Index radix = radix_of(size), part = size / radix;
        if (size <= 256) return passes<ToDelays>(x, size, size);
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
        for (Point* block = x; block < x + all; block += size) {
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
                Point even = in[0], odd = {};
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
