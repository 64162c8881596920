#include "products.hpp"

namespace beamscore::simd {
namespace {

template <bool Conjugate>
void complex_product(Strided a, Rows b, Rows out, Index rows, Index depth, Index columns) {
    in_blocks<2>(rows, columns, [&]<int M, int N>(Index row, Index column) {
        Floats re[M][N] = {}, im[M][N] = {};
        const float *factors = a.from(row).data, *right = b.data + column;
        for (Index k = 0; k < depth; ++k, factors += a.by_column, right += 2 * b.stride) {
#pragma GCC unroll 4
            for (int m = 0; m < M; ++m) {
                const float x = factors[m * a.by_row], y = factors[m * a.by_row + a.to_imaginary];
#pragma GCC unroll 4
                for (int n = 0; n < N; ++n) {
                    const Floats u = load(right + n * LANES),
                                 v = load(right + b.stride + n * LANES);
                    re[m][n] += x * u;
                    im[m][n] += x * v;
                    re[m][n] = Conjugate ? re[m][n] + y * v : re[m][n] - y * v;
                    im[m][n] = Conjugate ? im[m][n] - y * u : im[m][n] + y * u;
                }
            }
        }
#pragma GCC unroll 4
        for (int m = 0; m < M; ++m) {
            float* to = out.data + 2 * (row + m) * out.stride + column;
#pragma GCC unroll 4
            for (int n = 0; n < N; ++n) {
                store(to + n * LANES, re[m][n]);
                store(to + out.stride + n * LANES, im[m][n]);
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

}  // namespace beamscore::simd
