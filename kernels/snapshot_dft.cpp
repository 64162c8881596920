// Snapshots into beamspace and back. The twins are in method/kernels/snapshot_beams.py.

#include <cmath>

#include "column_fft.hpp"
#include "records.hpp"

namespace beamscore {
namespace {

class RampedDft {
public:
    RampedDft(Index rows, Index columns)
        : rows_(rows),
          columns_(columns),
          down_(rows),
          across_(columns),
          row_ramp_(rows),
          column_ramp_(columns),
          matrix_(rows * columns) {}

    void shift_by(In<float, 1> bins) {
        const auto rows = static_cast<double>(rows_), columns = static_cast<double>(columns_);
        fill_ramp(row_ramp_, bins[0] / rows, 1 / std::sqrt(rows * columns));
        fill_ramp(column_ramp_, bins[1] / columns);
    }

    void forward(const Complex* z, float* planes) {
        const auto* parts = reinterpret_cast<const float*>(z);
        const SplitMatrix out = matrix_.now;
        with_ramps([&](Index i, float wr, float wi) {
            out.re[i] = parts[2 * i] * wr - parts[2 * i + 1] * wi;
            out.im[i] = parts[2 * i] * wi + parts[2 * i + 1] * wr;
        });
        transform();
        std::copy_n(matrix_.now.re, rows_ * columns_, planes);
        std::copy_n(matrix_.now.im, rows_ * columns_, planes + rows_ * columns_);
    }

    void back(const float* planes, Complex* z) {
        std::copy_n(planes, rows_ * columns_, matrix_.now.re);
        std::copy_n(planes + rows_ * columns_, rows_ * columns_, matrix_.now.im);
        matrix_.swap_parts();
        transform();
        matrix_.swap_parts();
        auto* parts = reinterpret_cast<float*>(z);
        const SplitMatrix in = matrix_.now;
        with_ramps([&](Index i, float wr, float wi) {
            parts[2 * i] = in.re[i] * wr + in.im[i] * wi;
            parts[2 * i + 1] = in.im[i] * wr - in.re[i] * wi;
        });
    }

private:
    // Calls `use` with each entry's index, and the parts of both ramps' product there.
    void with_ramps(auto use) const {
        const auto* across = reinterpret_cast<const float*>(column_ramp_.data());
        const Index columns = columns_;
        for (Index r = 0; r < rows_; ++r) {
            const float re = row_ramp_[r].real(), im = row_ramp_[r].imag();
#pragma omp simd
            for (Index c = 0; c < columns; ++c) {
                use(r * columns + c, re * across[2 * c] - im * across[2 * c + 1],
                    re * across[2 * c + 1] + im * across[2 * c]);
            }
        }
    }

    void transform() {
        down_(matrix_, columns_);
        matrix_.transpose(rows_, columns_);
        across_(matrix_, rows_);
        matrix_.transpose(columns_, rows_);
    }

    Index rows_, columns_;
    ColumnFft down_, across_;
    std::vector<Complex> row_ramp_, column_ramp_;
    SplitPair matrix_;
};

Result<float, 4> ramped_dft(In<Complex, 3> z, In<float, 2> bins) {
    const auto [count, rows, columns] = z.shape;
    require(rows > 0 && columns > 0, "z must have rows and columns");
    require_shape("bins", bins, count, 2);
    auto planes = empty<float>(count, 2, rows, columns);
    const Unlocked unlocked;
    RampedDft dft(rows, columns);
    for (Index i = 0; i < count; ++i) {
        dft.shift_by(bins[i]);
        dft.forward(z[i].data, planes[i].data);
    }
    return planes;
}
KERNEL(ramped_dft);

Result<Complex, 3> ramped_idft(In<float, 4> planes, In<float, 2> bins) {
    const auto [count, parts, rows, columns] = planes.shape;
    require(parts == 2 && rows > 0 && columns > 0, "planes must be [count, 2, rows, columns]");
    require_shape("bins", bins, count, 2);
    auto z = empty<Complex>(count, rows, columns);
    const Unlocked unlocked;
    RampedDft dft(rows, columns);
    for (Index i = 0; i < count; ++i) {
        dft.shift_by(bins[i]);
        dft.back(planes[i].data, z[i].data);
    }
    return z;
}
KERNEL(ramped_idft);

}  // namespace
}  // namespace beamscore
