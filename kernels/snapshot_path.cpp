// The strongest plane wave in a snapshot. The twin is in method/kernels/snapshot_beams.py.

#include "column_fft.hpp"
#include "records.hpp"

namespace beamscore {
namespace {

constexpr Index lanes = 32;  // Fine offsets that are tried at once, which is all of them.

// The index of the first entry with the largest |z|². It overwrites `z.re`.
Index strongest(SplitMatrix z, Index entries) {
    float top = 0;
#pragma omp simd reduction(max : top)
    for (Index i = 0; i < entries; ++i) {
        const float power = z.re[i] * z.re[i] + z.im[i] * z.im[i];
        z.re[i] = power;
        top = power > top ? power : top;
    }
    auto first = static_cast<std::int32_t>(entries);
#pragma omp simd reduction(min : first)
    for (std::int32_t i = 0; i < static_cast<std::int32_t>(entries); ++i) {
        const std::int32_t found = z.re[i] == top ? i : static_cast<std::int32_t>(entries);
        first = found < first ? found : first;
    }
    return first % entries;  // With NaN, there may be none.
}

struct Lanes {
    std::array<float, lanes> re{}, im{};

    void add(float wr, float wi, const Lanes& other) {
#pragma omp simd
        for (Index f = 0; f < lanes; ++f) {
            re[f] = re[f] + wr * other.re[f] - wi * other.im[f];
            im[f] = im[f] + wr * other.im[f] + wi * other.re[f];
        }
    }
};

// For each of n antennas, exp(−2πi·offset·antenna/n) at each offset. Spare lanes hold zero.
std::vector<Lanes> fine_ramps(Index n, Index reach, double spacing) {
    const double angle = -2 * std::numbers::pi * spacing / static_cast<double>(n);
    std::array<double, lanes> step_re{}, step_im{}, re{}, im{};
    const auto next = std::polar(1.0, angle);
    auto step = std::polar(1.0, -angle * static_cast<double>(reach));
    for (Index f = 0; f <= 2 * reach; ++f, step *= next) {
        step_re[f] = step.real();
        step_im[f] = step.imag();
        re[f] = 1;
    }
    std::vector<Lanes> ramps(n);
    for (Lanes& ramp : ramps) {
        for (Index f = 0; f < lanes; ++f) {
            ramp.re[f] = static_cast<float>(re[f]);
            ramp.im[f] = static_cast<float>(im[f]);
            const double turned = re[f] * step_re[f] - im[f] * step_im[f];
            im[f] = re[f] * step_im[f] + im[f] * step_re[f];
            re[f] = turned;
        }
    }
    return ramps;
}

class Search {
public:
    Search(Index rows, Index columns, Index reach, double spacing)
        : rows_(rows),
          columns_(columns),
          tried_(2 * reach + 1),
          down_(2 * rows),
          across_(2 * columns),
          fine_rows_(fine_ramps(rows, reach, spacing)),
          fine_columns_(fine_ramps(columns, reach, spacing)),
          row_ramp_(rows),
          column_ramp_(columns),
          turned_(rows),
          by_column_(columns),
          matrix_(std::max(4 * rows * columns, lanes * lanes)) {}

    // The peak's row and column, in half bins.
    std::pair<Index, Index> coarse(const Complex* z) {
        const Index entries = rows_ * columns_;
        for (Index i = 0; i < entries; ++i) {
            matrix_.now.re[i] = z[i].real();
            matrix_.now.im[i] = z[i].imag();
        }
        pad(entries);
        down_(matrix_, columns_);
        matrix_.transpose(2 * rows_, columns_);
        pad(2 * entries);
        across_(matrix_, 2 * rows_);
        const Index peak = strongest(matrix_.now, 4 * entries);
        return {peak % (2 * rows_), peak / (2 * rows_)};
    }

    // Which of the offsets from there is the best, along each axis.
    std::pair<Index, Index> fine(const Complex* z, Index row, Index column) {
        fill_ramp(row_ramp_, static_cast<double>(row) / static_cast<double>(2 * rows_));
        fill_ramp(column_ramp_, static_cast<double>(column) / static_cast<double>(2 * columns_));
        for (Index r = 0; r < rows_; ++r) {
            turned_[r] = {};
            turned_[r].add(row_ramp_[r].real(), row_ramp_[r].imag(), fine_rows_[r]);
        }
        for (Index c = 0; c < columns_; ++c) {
            Lanes sum;
            for (Index r = 0; r < rows_; ++r) {
                sum.add(z[r * columns_ + c].real(), z[r * columns_ + c].imag(), turned_[r]);
            }
            by_column_[c] = {};
            by_column_[c].add(column_ramp_[c].real(), column_ramp_[c].imag(), sum);
        }
        for (Index f = 0; f < tried_; ++f) {
            Lanes sum;
            for (Index c = 0; c < columns_; ++c) {
                sum.add(fine_columns_[c].re[f], fine_columns_[c].im[f], by_column_[c]);
            }
            std::copy_n(sum.re.data(), lanes, matrix_.now.re + f * lanes);
            std::copy_n(sum.im.data(), lanes, matrix_.now.im + f * lanes);
        }
        const Index peak = strongest(matrix_.now, tried_ * lanes);
        return {peak % lanes, peak / lanes};
    }

private:
    // As many zeros again after the entries, which doubles the rows.
    void pad(Index entries) {
        std::fill_n(matrix_.now.re + entries, entries, 0.0F);
        std::fill_n(matrix_.now.im + entries, entries, 0.0F);
    }

    Index rows_, columns_, tried_;
    ColumnFft down_, across_;
    std::vector<Lanes> fine_rows_, fine_columns_;
    std::vector<Complex> row_ramp_, column_ramp_;
    std::vector<Lanes> turned_, by_column_;
    SplitPair matrix_;
};

Result<float, 2> strongest_wave(In<Complex, 3> z, Index reach, double spacing) {
    const auto [count, rows, columns] = z.shape;
    require(rows > 0 && columns > 0 && rows * columns < (1 << 28), "z is empty, or too large");
    require(0 <= reach && reach < lanes / 2, "reach must be from 0 to 15");
    auto bins = empty<float>(count, 2);
    const Unlocked unlocked;
    Search search(rows, columns, reach, spacing);
    const auto from_centre = [=](Index half_bin, Index offset, Index n) {
        if (n == 1) return 0.0F;
        const Index halves = half_bin - n / 2 * 2;
        return static_cast<float>(0.5 * static_cast<double>(halves) +
                                  spacing * static_cast<double>(offset - reach));
    };
    for (Index i = 0; i < count; ++i) {
        const auto [row, column] = search.coarse(z[i].data);
        const auto [row_offset, column_offset] = search.fine(z[i].data, row, column);
        bins(i, 0) = from_centre(row, row_offset, rows);
        bins(i, 1) = from_centre(column, column_offset, columns);
    }
    return bins;
}
KERNEL(strongest_wave);

}  // namespace
}  // namespace beamscore
