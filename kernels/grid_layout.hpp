// The pilots of a grid, as method/grid/layout/ and explain/bank.py describe them.

#pragma once

#include "products.hpp"

namespace beamscore {

constexpr Index HALO = 2;           // As in spectra.py. The spectrum's shape is checked against it.
constexpr Index LARGEST = 1 << 20;  // No count or place is beyond this, so none can overflow.

inline bool bounded(Int value) { return -LARGEST < value && value < LARGEST; }

template <int Rank>
void require_bounded(In<Int, Rank> values) {
    require(std::all_of(values.begin(), values.end(), bounded), "places must be within a grid");
}

struct Pattern {
    In<Complex, 3> pilots;
    In<float, 1> shares;
    In<float, 2> energy;
    In<float, 1> port_energy;
    std::vector<Index> reach;
    Index n_fft, delays, margin, origin, elements;
    double unit;
    FIELDS(pilots, shares, energy, port_energy, reach, n_fft, delays, margin, origin, elements,
           unit)

    [[nodiscard]] Index ports() const { return pilots.shape[0]; }
    [[nodiscard]] Index rows() const { return pilots.shape[1]; }
    [[nodiscard]] Index positions() const { return pilots.shape[2]; }
    [[nodiscard]] Index length() const { return reach[0] + reach[1]; }
    [[nodiscard]] double middle() const { return real(positions() - 1) / 2; }
    void check() const;
};

struct Kind {
    In<Complex, 2> sent;
    In<Int, 1> row, column;
    FIELDS(sent, row, column)
};

struct Tiles {
    Kind kind;
    In<Int, 2> elements, spans, ports, rows;
    In<Complex, 3> mixing;
    FIELDS(kind, elements, spans, ports, rows, mixing)

    [[nodiscard]] Index count() const { return elements.shape[0]; }
    [[nodiscard]] Index size() const { return elements.shape[1]; }
    void check() const;
    void check_within(Index all_rows, Index positions) const;
};

struct Tiling {
    In<bool, 2> at;
    In<bool, 1> inside;
    In<Int, 1> elements;
    Index size;
    FIELDS(at, inside, elements, size)

    void check() const;
};

// Each entry's conjugated eigenvectors are [elements, 2, rank], one entry after another. Lanes that
// are read past a rank hold the next numbers, and the array ends with `SLACK` more.
struct Bank {
    static constexpr Index SLACK = 16;
    In<float, 1> vectors;
    In<Int, 1> ranks;
    In<float, 2> values;
    FIELDS(vectors, ranks, values)
    Index elements;
    std::vector<Index> starts;

    [[nodiscard]] Index entries() const { return values.shape[0]; }
    [[nodiscard]] Index widest() const { return values.shape[1]; }
    // The stride of its rows is the rank.
    simd::Rows operator[](Index entry) const {
        return {const_cast<float*>(vectors.data) + starts[entry], ranks[entry]};
    }
    void check();
};

struct Filter {
    Tiles tiles;
    Bank bank;
    In<float, 3> by_lag;
    In<float, 2> over_time;
    FIELDS(tiles, bank, by_lag, over_time)
    Index low, high;  // The columns that any tile speaks for.

    void check();
};

// The columns of a tile's elements must rise from zero.
void check_columns(In<Int, 1> column);

// One row of `looks` from the elements of y, each times a ramp.
inline void take_look(const Complex* y, In<Int, 1> elements, const simd::Planes& ramps, Index ramp,
                      const simd::Planes& looks, Index row) {
    using namespace simd;
    float *re = looks.re(row), *im = looks.im(row);
    for (Index e = 0; e < elements.shape[0]; ++e) {
        re[e] = y[elements.data[e]].real();
        im[e] = y[elements.data[e]].imag();
    }
    for (Index e = 0; e < elements.shape[0]; e += LANES) {
        const Floats a = load(re + e), b = load(im + e);
        const Floats c = load(ramps.re(ramp) + e), d = load(ramps.im(ramp) + e);
        store(re + e, a * c - b * d);
        store(im + e, a * d + b * c);
    }
}

}  // namespace beamscore
