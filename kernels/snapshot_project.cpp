// Snapshots times a matrix of their pilots. The twin is in method/kernels/snapshot_beams.py.

#include "records.hpp"

namespace beamscore {
namespace {

// So many columns of every row of y·matrix, whose sums stay in registers. Returns their energy.
template <Index Width, class Real>
double block(In<std::complex<Real>, 2> y, In<std::complex<Real>, 2> matrix, Index first,
             InOut<std::complex<Real>, 2> z) {
    const Index length = matrix.shape[0], stride = 2 * matrix.shape[1];
    const auto* columns = reinterpret_cast<const Real*>(matrix.data + first);
    std::array<double, 2 * Width> energy{};
    for (Index r = 0; r < y.shape[0]; ++r) {
        const auto* row = reinterpret_cast<const Real*>(y[r].data);
        std::array<Real, 2 * Width> by_re{}, by_im{};
        for (Index p = 0; p < length; ++p) {
#pragma omp simd
            for (Index j = 0; j < 2 * Width; ++j) {
                by_re[j] += row[2 * p] * columns[p * stride + j];
                by_im[j] += row[2 * p + 1] * columns[p * stride + j];
            }
        }
        auto* out = reinterpret_cast<Real*>(z[r].data + first);
        for (Index j = 0; j < 2 * Width; j += 2) {
            out[j] = by_re[j] - by_im[j + 1];
            out[j + 1] = by_re[j + 1] + by_im[j];
        }
        for (Index j = 0; j < 2 * Width; ++j) energy[j] += static_cast<double>(out[j]) * out[j];
    }
    double total = 0;
    for (const double part : energy) total += part;
    return total;
}

template <class Real>
std::tuple<Result<std::complex<Real>, 3>, Result<double, 1>> projected(
    In<std::complex<Real>, 3> y, In<std::complex<Real>, 2> matrix) {
    const Index count = y.shape[0], rows = y.shape[1], columns = matrix.shape[1];
    require_shape("matrix", matrix, y.shape[2], columns);
    auto z = empty<std::complex<Real>>(count, rows, columns);
    auto power = empty<double>(count);
    const Unlocked unlocked;
    constexpr Index widest = 64 / sizeof(Real);
    for (Index i = 0; i < count; ++i) {
        double energy = 0;
        Index c = 0;
        for (; c + widest <= columns; c += widest) energy += block<widest>(y[i], matrix, c, z[i]);
        for (; c + 4 <= columns; c += 4) energy += block<4>(y[i], matrix, c, z[i]);
        for (; c < columns; ++c) energy += block<1>(y[i], matrix, c, z[i]);
        power[i] = energy / static_cast<double>(rows * columns);
    }
    return {std::move(z), std::move(power)};
}
KERNEL_IN_BOTH_PRECISIONS(projected);

}  // namespace
}  // namespace beamscore
