#include "products.hpp"

namespace beamscore::simd {
namespace {

template <bool Conjugate>
void complex_product(Strided a, Rows b, Rows out, Index rows, Index depth, Index columns) {
    in_blocks<2>(rows, columns, [&]<int M, int N>(Index row, Index column) {
        // With few sums, each has a second, or it would wait for its own last term.
        constexpr int LATER = M * N < 4 ? 1 : 0;
        Floats re[1 + LATER][M][N] = {}, im[1 + LATER][M][N] = {};
        const float *factors = a.from(row).data, *right = b.data + column;
        for (Index k = 0; k < depth; ++k, factors += a.by_column, right += b.step) {
#pragma GCC unroll 4
            for (int m = 0; m < M; ++m) {
                const float x = factors[m * a.by_row], y = factors[m * a.by_row + a.to_imaginary];
#pragma GCC unroll 4
                for (int n = 0; n < N; ++n) {
                    const Floats u = load(right + n * LANES),
                                 v = load(right + b.stride + n * LANES);
                    re[0][m][n] += x * u;
                    im[0][m][n] += x * v;
                    re[LATER][m][n] += Conjugate ? y * v : -(y * v);
                    im[LATER][m][n] += Conjugate ? -(y * u) : y * u;
                }
            }
        }
#pragma GCC unroll 4
        for (int m = 0; m < M; ++m) {
            float* to = out.data + (row + m) * out.step + column;
#pragma GCC unroll 4
            for (int n = 0; n < N; ++n) {
                store(to + n * LANES, LATER ? re[0][m][n] + re[LATER][m][n] : re[0][m][n]);
                store(to + out.stride + n * LANES,
                      LATER ? im[0][m][n] + im[LATER][m][n] : im[0][m][n]);
            }
        }
    });
}

}  // namespace

void multiply(Strided a, const float* b, Index b_stride, float* out, Index out_stride, Index rows,
              Index depth, Index columns) {
    in_blocks<6>(rows, columns, [&]<int M, int N>(Index row, Index column) {
        Floats sums[M][N] = {};
        const float *factors = a.from(row).data, *right = b + column;
        for (Index k = 0; k < depth; ++k, factors += a.by_column, right += b_stride) {
#pragma GCC unroll 8
            for (int m = 0; m < M; ++m) {
#pragma GCC unroll 4
                for (int n = 0; n < N; ++n) {
                    sums[m][n] += factors[m * a.by_row] * load(right + n * LANES);
                }
            }
        }
#pragma GCC unroll 8
        for (int m = 0; m < M; ++m) {
#pragma GCC unroll 4
            for (int n = 0; n < N; ++n) {
                store(out + (row + m) * out_stride + column + n * LANES, sums[m][n]);
            }
        }
    });
}

void multiply(Strided a, Rows b, Rows out, Index rows, Index depth, Index columns, bool conjugate) {
    (conjugate ? complex_product<true> : complex_product<false>)(a, b, out, rows, depth, columns);
}

void gram(const Planes& x, Index samples, Index columns, const Planes& out) {
    for (Index first = 0; first < columns; first += 2 * LANES) {
        const Index end = std::min(first + 2 * LANES, columns);
        multiply(left(x).transposed(), Rows(x).from(0, first), Rows(out).from(0, first), end,
                 samples, end - first, true);
        for (Index row = first; row < end; ++row) {
            for (Index j = 0; j < first; ++j) out.set(row, j, std::conj(out.at(j, row)));
        }
    }
}

}  // namespace beamscore::simd
