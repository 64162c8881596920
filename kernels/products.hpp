// Products of small matrices, a block of registers at a time.

#pragma once

#include "simd.hpp"

namespace beamscore::simd {

// A left factor, whose entries are read one at a time, so any layout will do.
struct Strided {
    const float* data;
    Index by_row, by_column;
    Index to_imaginary = 0;

    [[nodiscard]] Strided from(Index row) const {
        return {data + row * by_row, by_row, by_column, to_imaginary};
    }
    [[nodiscard]] Strided transposed() const { return {data, by_column, by_row, to_imaginary}; }
};

inline Strided left(const Matrix& a) { return {a[0], a.stride, 1}; }
inline Strided left(const Planes& a) { return {a.re(0), 2 * a.stride, 1, a.stride}; }
inline Strided left(const Complex* a, Index stride) { return {parts(a), 2 * stride, 2, 1}; }

// Calls block.operator()<rows, vectors>(row, column) for blocks that cover a matrix.
template <int Rows>
void in_blocks(Index rows, Index columns, auto block) {
    const auto down = [&]<int Vectors>(Index column) {
        constexpr int TALL = Vectors == 1 && Rows == 2 ? 4 : Rows;  // Enough sums to stay busy.
        Index row = 0;
        for (; row + TALL <= rows; row += TALL) {
            block.template operator()<TALL, Vectors>(row, column);
        }
        for (; row + 2 <= rows; row += 2) block.template operator()<2, Vectors>(row, column);
        if (row < rows) block.template operator()<1, Vectors>(row, column);
    };
    Index column = 0;
    for (; column + LANES < columns; column += 2 * LANES) down.template operator()<2>(column);
    if (column < columns) down.template operator()<1>(column);
}

// out = a·b, for real matrices. Rows of b and out are read and written up to whole vectors.
void multiply(Strided a, const float* b, Index b_stride, float* out, Index out_stride, Index rows,
              Index depth, Index columns);

// Rows of a complex matrix, each its real parts and then, `stride` on, its imaginary ones.
struct Rows {
    float* data;
    Index stride;
    Index step;  // To the next row.

    Rows(float* start, Index apart) : data(start), stride(apart), step(2 * apart) {}
    Rows(const Planes& planes, Index first = 0, Index every = 1)
        : data(planes.re(first)), stride(planes.stride), step(2 * every * stride) {}

    [[nodiscard]] Rows from(Index row, Index column) const {
        Rows later = *this;
        later.data += row * step + column;
        return later;
    }
};

// out = a·b, or conj(a)·b.
void multiply(Strided a, Rows b, Rows out, Index rows, Index depth, Index columns,
              bool conjugate = false);

// out = xᴴ·x, for x [samples, columns].
void gram(const Planes& x, Index samples, Index columns, const Planes& out);

}  // namespace beamscore::simd
