// The paths' amounts by Cholesky's method. The twin is in method/grid/denoise/solver.py.

#include <vector>

#include "grid_taps.hpp"
#include "products.hpp"

namespace beamscore {
namespace {

using namespace simd;

constexpr Index BLOCK = 6;  // Rows of the factor that one product brings up to date.

// The rows of Tᵀ·K·T, each made when it is first needed.
class Products {
public:
    Products(In<float, 1> by_lag, In<std::int64_t, 1> chosen, In<float, 2> paths)
        : delays(chosen),
          taps(paths),
          count(chosen.shape[0]),
          reach(chosen[count - 1] - chosen[0]),
          symmetric(2 * reach + 1),
          rows(count),
          mixed(1, count) {
        for (Index lag = 0; lag <= reach; ++lag) {
            symmetric[reach + lag] = symmetric[reach - lag] =
                by_lag[std::min(lag, by_lag.shape[0] - 1)];
        }
        for (Index i = 1; i <= count; ++i) {
            if (i == count || delays[i] != delays[i - 1] + 1) runs.push_back(i);
        }
    }

    const float* operator[](Index i) {
        if (!rows[i].empty()) return rows[i].data();
        rows[i].resize(padded(count));
        std::fill_n(mixed[0], count, 0.0F);
        for (Index m = std::max(-REACH, -i); m <= std::min(REACH, count - 1 - i); ++m) {
            const float tap = taps(m + REACH, i);
            for (Index r = 0, first = 0; r < std::ssize(runs); first = runs[r++]) {
                const float* from = &symmetric[reach + delays[first] - delays[i + m]];
                float* to = mixed[0] + first;
#pragma omp simd
                for (Index j = 0; j < runs[r] - first; ++j) to[j] += tap * from[j];
            }
        }
        gather_taps(taps, mixed[0], rows[i].data());
        return rows[i].data();
    }

private:
    In<std::int64_t, 1> delays;
    In<float, 2> taps;
    Index count, reach;
    std::vector<float> symmetric;
    std::vector<Index> runs;  // Where the delays stop following each other.
    std::vector<std::vector<float>> rows;
    Matrix mixed;
};

void subtract(float factor, const float* from, Index first, Index end, float* to) {
    for (Index j = first; j < end; j += LANES)
        store(to + j, load(to + j) - factor * load(from + j));
}

// The upper triangle of `a` becomes U, with Uᵀ·U as it was. Its next two columns, which are
// right-hand sides, become U⁻ᵀ times them. What lies below the diagonal is never used.
void factorise(float* a, Index stride, Index size, float least, const Matrix& earlier) {
    const Index end = size + 2;
    for (Index first = 0; first < size; first += BLOCK) {
        const Index rows = std::min(BLOCK, size - first), column = first / LANES * LANES;
        multiply({a + first, 1, stride}, a + column, stride, earlier[0] + column, earlier.stride,
                 rows, first, end - column);
        for (Index i = first; i < first + rows; ++i) {
            float* row = a + i * stride;
            const Index from = i / LANES * LANES;
            subtract(1, earlier[i - first], from, end, row);
            for (Index k = first; k < i; ++k)
                subtract(a[k * stride + i], a + k * stride, from, end, row);
            const float pivot = std::sqrt(std::max(row[i], least)), scale = 1 / pivot;
            for (Index j = from; j < end; j += LANES) store(row + j, load(row + j) * scale);
            std::fill(row + column, row + i, 0.0F);
            row[i] = pivot;
        }
    }
}

// From U and its two right-hand sides.
void substitute(const float* a, Index stride, Index size, const Planes& x) {
    float *re = x.re(0), *im = x.im(0);
    std::fill_n(re, 2 * x.stride, 0.0F);
    for (Index i = size - 1; i >= 0; --i) {
        const float* row = a + i * stride;
        Floats real = {}, imaginary = {};
        for (Index j = i / LANES * LANES; j < size; j += LANES) {
            real += load(row + j) * load(re + j);
            imaginary += load(row + j) * load(im + j);
        }
        re[i] = (row[size] - sum(real)) / row[i];
        im[i] = (row[size + 1] - sum(imaginary)) / row[i];
    }
}

void direct_amounts(In<float, 1> kernel, In<std::int64_t, 2> delays, In<float, 3> taps,
                    In<float, 3> variance, In<Complex, 3> b, float faint, float ridge, Index most,
                    Index first_row, Index end_row, InOut<Complex, 3> amounts,
                    InOut<bool, 2> left_out) {
    const auto [grids, rows, count] = b.shape;
    require(kernel.shape[0] > 0 && count > 0, "kernel and b must not be empty");
    require(0 <= first_row && first_row <= end_row && end_row <= rows, "the rows must be within b");
    require(most >= 0, "most must not be negative");
    require_shape("delays", delays, grids, count);
    require_shape("taps", taps, grids, TAPS, count);
    require_shape("variance", variance, grids, rows, count);
    require_shape("amounts", amounts, grids, rows, count);
    require_shape("left_out", left_out, grids, rows);
    for (Index g = 0; g < grids; ++g) {
        const std::int64_t *first = delays[g].data, *end = first + count;
        require(std::is_sorted(first, end) && -(1 << 20) < *first && end[-1] < (1 << 20),
                "delays must rise");
    }
    const Unlocked unlocked;

    const Index largest = std::min(most, count);
    const Planes given(1, count), seen(1, count), x(1, largest);
    const Matrix room(largest + 1, largest + 2), earlier(BLOCK, largest + 2);
    std::vector<Index> strong(count + 1);
    for (Index g = 0; g < grids; ++g) {
        Products products(kernel, delays[g], taps[g]);
        for (Index r = first_row; r < end_row; ++r) {
            const float* prior = variance(g, r).data;
            Index size = 0;
            for (Index i = 0; i < count; ++i) strong[size] = i, size += prior[i] > faint ? 1 : 0;
            left_out(g, r) = size > most;
            if (left_out(g, r)) continue;
            given.read(0, b(g, r).data, count);
            float *re = seen.re(0), *im = seen.im(0);
            gather_taps(taps[g], given.re(0), re);
            gather_taps(taps[g], given.im(0), im);

            const Index stride = padded(size + 2);
            std::fill_n(room[0], size * stride, 0.0F);
            for (Index i = 0; i < size; ++i) {
                const float* whole = products[strong[i]];
                float* row = room[0] + i * stride;
                for (Index j = i; j < size; ++j) row[j] = whole[strong[j]];
                row[i] += 1 / prior[strong[i]] + ridge;
                row[size] = re[strong[i]];
                row[size + 1] = im[strong[i]];
            }
            factorise(room[0], stride, size, ridge, earlier);
            substitute(room[0], stride, size, x);

            for (Index i = 0; i < size; ++i) {
                subtract(x.re(0)[i], products[strong[i]], 0, count, re);
                subtract(x.im(0)[i], products[strong[i]], 0, count, im);
            }
            for (Index i = 0; i < count; ++i) {
                const float gain = prior[i] / (1 + 2 * prior[i]);
                re[i] *= gain;
                im[i] *= gain;
            }
            for (Index i = 0; i < size; ++i) seen.set(0, strong[i], x.at(0, i));
            seen.write(0, amounts(g, r).data, count);
        }
    }
}
KERNEL(direct_amounts);

}  // namespace
}  // namespace beamscore
