// The sums over a snapshot from which its noise is judged. The twins are in
// method/kernels/snapshot_sums.py.

#include <algorithm>
#include <cmath>
#include <vector>

#include "records.hpp"

namespace beamscore {
namespace {

// Each value's place is the count of those before it, which takes no branch.
template <class Real>
void sort_into(const std::vector<Real>& values, InOut<double, 1> ordered) {
    const auto n = static_cast<std::int32_t>(values.size());
    std::fill_n(ordered.data, n, -1.0);
    for (const Real value : values) {
        std::int32_t place = 0;
#pragma omp simd reduction(+ : place)
        for (std::int32_t j = 0; j < n; ++j) place += values[j] < value;
        ordered[place] = value;
    }
    // Equal values have shared a place, and left the next ones empty.
    for (Index j = 1; j < n; ++j) ordered[j] = std::max(ordered[j], ordered[j - 1]);
}

template <class Real>
std::tuple<Result<double, 2>, Result<std::int64_t, 1>> antenna_sums(In<std::complex<Real>, 3> y) {
    const Index count = y.shape[0], rows = y.shape[1], parts = 2 * y.shape[2];
    auto powers = empty<double>(count, rows);
    auto ties = empty<std::int64_t>(count);
    const Unlocked unlocked;
    std::vector<Real> energies(rows);
    for (Index i = 0; i < count; ++i) {
        const auto* values = reinterpret_cast<const Real*>(y[i].data);
        for (Index r = 0; r < rows; ++r) {
            const Real* row = values + r * parts;
            Real sum = 0;
#pragma omp simd reduction(+ : sum)
            for (Index j = 0; j < parts; ++j) sum += row[j] * row[j];
            energies[r] = sum;
        }
        sort_into(energies, powers[i]);
        Real top = 0;
#pragma omp simd reduction(max : top)
        for (Index j = 0; j < rows * parts; ++j) {
            top = std::abs(values[j]) > top ? std::abs(values[j]) : top;
        }
        std::int64_t at_top = 0;
        for (Index j = 0; j < rows * parts; ++j) at_top += std::abs(values[j]) == top;
        ties[i] = at_top;
    }
    return {std::move(powers), std::move(ties)};
}
KERNEL_IN_BOTH_PRECISIONS(antenna_sums);

void require_planes(In<float, 4> x) {
    require(x.shape[1] == 2 && x.shape[2] > 0 && x.shape[3] > 0,
            "x must be [count, 2, rows, columns]");
}

std::tuple<Result<double, 3>, Result<double, 2>> beam_sums(In<float, 4> x) {
    require_planes(x);
    const Index count = x.shape[0], rows = x.shape[2], columns = x.shape[3];
    auto powers = empty<double>(count, 2, rows);
    auto figures = empty<double>(count, 5);
    const Unlocked unlocked;
    std::vector<float> beams(rows), windowed(rows);
    for (Index i = 0; i < count; ++i) {
        const float *re = x(i, 0).data, *im = x(i, 1).data;
        double by_row = 0, neighbours = 0;
        for (Index r = 0; r < rows; ++r) {
            const Index here = r * columns, before = (r ? r - 1 : rows - 1) * columns;
            const Index after = r + 1 < rows ? here + columns : 0;
            float plain = 0, tapered = 0;
#pragma omp simd reduction(+ : plain, tapered)
            for (Index c = 0; c < columns; ++c) {
                const float a = re[here + c] - 0.5F * (re[before + c] + re[after + c]);
                const float b = im[here + c] - 0.5F * (im[before + c] + im[after + c]);
                plain += re[here + c] * re[here + c] + im[here + c] * im[here + c];
                tapered += a * a + b * b;
            }
            beams[r] = plain / static_cast<float>(columns);
            windowed[r] = tapered / (1.5F * static_cast<float>(columns));
            by_row += static_cast<double>(plain) * plain;
        }
        sort_into(beams, powers(i, 0));
        sort_into(windowed, powers(i, 1));
        for (Index r = 0; r < rows; ++r) {
            neighbours += (beams[r] - 1.0) * (beams[r ? r - 1 : rows - 1] - 1.0);
        }
        float top = 0, fourth = 0;
#pragma omp simd reduction(max : top) reduction(+ : fourth)
        for (Index j = 0; j < rows * columns; ++j) {
            const float power = re[j] * re[j] + im[j] * im[j];
            top = power > top ? power : top;
            fourth += power * power;
        }
        const Index centre = rows / 2 * columns + columns / 2;
        figures(i, 0) = re[centre] * re[centre] + im[centre] * im[centre];
        figures(i, 1) = top;
        figures(i, 2) = fourth;
        figures(i, 3) = by_row;
        figures(i, 4) = neighbours;
    }
    return {std::move(powers), std::move(figures)};
}
KERNEL(beam_sums);

// The sums of so many columns stay in registers.
template <Index Width>
void gram_block(In<float, 3> x, Index a, Index first, Complex* out) {
    const Index rows = x.shape[1], columns = x.shape[2];
    const float *re = x[0].data, *im = x[1].data;
    std::array<float, Width> sum_re{}, sum_im{};
    for (Index r = 0; r < rows; ++r, re += columns, im += columns) {
#pragma omp simd
        for (Index c = 0; c < Width; ++c) {
            sum_re[c] += re[a] * re[first + c] + im[a] * im[first + c];
            sum_im[c] += re[a] * im[first + c] - im[a] * re[first + c];
        }
    }
    for (Index c = 0; c < Width; ++c) out[first + c] = {sum_re[c], sum_im[c]};
}

Result<Complex, 3> beam_gram(In<float, 4> x) {
    require_planes(x);
    const Index count = x.shape[0], columns = x.shape[3];
    auto gram = empty<Complex>(count, columns, columns);
    const Unlocked unlocked;
    for (Index i = 0; i < count; ++i) {
        for (Index a = 0; a < columns; ++a) {
            Complex* row = gram(i, a).data;
            Index c = 0;
            for (; c + 16 <= columns; c += 16) gram_block<16>(x[i], a, c, row);
            for (; c + 4 <= columns; c += 4) gram_block<4>(x[i], a, c, row);
            for (; c < columns; ++c) gram_block<1>(x[i], a, c, row);
        }
    }
    return gram;
}
KERNEL(beam_gram);

std::tuple<Result<double, 1>, Result<std::int64_t, 1>> mean_below(In<double, 2> ordered, double cut,
                                                                  double expected, Index fewest) {
    const auto [count, length] = ordered.shape;
    require(1 <= fewest && fewest <= length, "fewest must be from 1 to the rows' length");
    auto means = empty<double>(count);
    auto counts = empty<std::int64_t>(count);
    const Unlocked unlocked;
    for (Index i = 0; i < count; ++i) {
        double sum = 0;
        for (Index n = 1; n <= length; ++n) {
            sum += ordered(i, n - 1);
            const double mean = sum / (static_cast<double>(n) * expected);
            if (n <= fewest || ordered(i, n - 1) <= cut * mean) {
                means[i] = mean;
                counts[i] = n;
            }
        }
    }
    return {std::move(means), std::move(counts)};
}
KERNEL(mean_below);

}  // namespace
}  // namespace beamscore
