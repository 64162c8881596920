// The paths' amounts by Cholesky's method. The twin is in method/grid/denoise/solver.py.

#include "grid_layout.hpp"
#include "grid_taps.hpp"

namespace beamscore {
namespace {

using namespace simd;

CONSTANT(grid.denoise.taps, POLYNOMIALS);
CONSTANT(grid.denoise.solver, FAINT);
CONSTANT(grid.denoise.solver, RIDGE);
constexpr Index REACH = Taps::REACH;
constexpr Index BLOCK = 6;  // Rows of the factor that one product brings up to date.

struct Solved {
    Result<float, 3> taps;
    Result<Complex, 3> amounts, mean;
    Result<bool, 2> left_out;
    FIELDS(taps, amounts, mean, left_out)
    NAMED(grid.denoise.solver, Solved)
};

// To zeros.
void fill_taps(In<float, 1> shift, In<Int, 1> delays, View<float, 2> taps) {
    const Index count = shift.size(), powers = std::ssize(POLYNOMIALS.all()) / Taps::COUNT;
    for (Index m = -REACH; m <= REACH; ++m) {
        float* tap = taps[m + REACH].data;
        for (Index power = powers - 1; power >= 0; --power) {
            const float coefficient = single(POLYNOMIALS.all()[power * Taps::COUNT + m + REACH]);
            for (Index i = 0; i < count; ++i) tap[i] = tap[i] * shift.data[i] + coefficient;
        }
        for (Index i = 0; i < count; ++i) {
            if (i + m < 0 || i + m >= count || delays[i + m] - delays[i] != m) tap[i] = 0;
        }
    }
}

// The rows of Tᵀ·K·T for some of the paths.
class Products {
public:
    Products(In<float, 1> by_lag, In<Int, 1> delays, In<float, 2> diagonals, const Taps& taps,
             const std::vector<char>& needed)
        : places(needed.size()), rows(std::ranges::count(needed, 1), delays.size()) {
        const Index count = delays.size(), reach = delays[count - 1] - delays[0] + REACH;
        const Matrix symmetric(1, 2 * reach + 1 + LANES);
        for (Index lag = 0; lag <= reach; ++lag) {
            symmetric[0][reach + lag] = symmetric[0][reach - lag] =
                by_lag[std::min(lag, by_lag.size() - 1)];
        }
        std::vector<Index> runs;  // Where the delays stop following each other.
        for (Index i = 1; i <= count; ++i) {
            if (i == count || delays[i] != delays[i - 1] + 1) runs.push_back(i);
        }
        const Taps::Row mixed(count);
        for (Index i = 0, done = 0; i < count; ++i) {
            if (!needed[i]) continue;
            std::array<float, Taps::COUNT> own{};
            for (Index m = 0; m < Taps::COUNT; ++m) own[m] = diagonals(m, i);
            // Each run overwrites what the last wrote beyond its end.
            for (Index r = 0, first = 0; r < std::ssize(runs); first = runs[r++]) {
                const float* from = symmetric[0] + reach + delays[first] - delays[i] + REACH;
                for (Index j = 0; j < runs[r] - first; j += LANES) {
                    Floats total = {};
#pragma GCC unroll 8
                    for (Index m = 0; m < Taps::COUNT; ++m) total += own[m] * load(from + j - m);
                    store(mixed.data() + first + j, total);
                }
            }
            taps.gather(mixed, rows[places[i] = done++]);
        }
    }

    const float* operator[](Index path) const { return rows[places[path]]; }

private:
    std::vector<Index> places;
    Matrix rows;
};

// The upper triangle of `a` becomes U, with Uᵀ·U as it was, and its diagonal is left inverted. Its
// next two columns, which are right-hand sides, become U⁻ᵀ times them. What lies below the diagonal
// is never used.
void factorise(float* a, Index stride, Index size, const Matrix& earlier) {
    const Index end = size + 2;
    const float least = RIDGE.single();
    for (Index first = 0; first < size; first += BLOCK) {
        const Index rows = std::min(BLOCK, size - first), column = first / LANES * LANES;
        multiply({a + first, 1, stride}, a + column, stride, earlier[0] + column, earlier.stride,
                 rows, first, end - column);

        // The block's own corner first, and then each vector of its rows in one go.
        float corner[BLOCK][BLOCK] = {}, scale[BLOCK] = {}, *block = a + first * stride;
        const float* known = earlier[0];
        for (Index i = 0; i < rows; ++i) {
            for (Index j = i; j < rows; ++j)
                corner[i][j] =
                    block[i * stride + first + j] - known[i * earlier.stride + first + j];
        }
#pragma GCC unroll 8
        for (Index i = 0; i < BLOCK; ++i) {
            scale[i] = 1 / std::sqrt(std::max(corner[i][i], least));
#pragma GCC unroll 8
            for (Index j = i + 1; j < BLOCK; ++j) corner[i][j] *= scale[i];
#pragma GCC unroll 8
            for (Index k = i + 1; k < BLOCK; ++k) {
#pragma GCC unroll 8
                for (Index j = k; j < BLOCK; ++j) corner[k][j] -= corner[i][k] * corner[i][j];
            }
        }
        for (Index j = column; j < end; j += LANES) {
            Floats done[BLOCK];
#pragma GCC unroll 8
            for (Index i = 0; i < BLOCK; ++i) {
                if (i >= rows) break;
                done[i] = load(block + i * stride + j) - load(known + i * earlier.stride + j);
#pragma GCC unroll 8
                for (Index k = 0; k < i; ++k) done[i] -= corner[k][i] * done[k];
                store(block + i * stride + j, done[i] *= scale[i]);
            }
        }
        for (Index i = 0; i < rows; ++i) {
            std::fill(block + i * stride + column, block + i * stride + first + i, 0.0F);
            block[i * stride + first + i] = scale[i];
        }
    }
}

// From U and its two right-hand sides.
void substitute(const float* a, Index stride, Index size, const Planes& x) {
    float *re = x.re(0), *im = x.im(0);
    std::fill_n(re, padded(size), 0.0F);
    std::fill_n(im, padded(size), 0.0F);
    for (Index i = size - 1; i >= 0; --i) {
        const float* row = a + i * stride;
        Floats real = {}, imaginary = {};
        for (Index j = i / LANES * LANES; j < size; j += LANES) {
            real += load(row + j) * load(re + j);
            imaginary += load(row + j) * load(im + j);
        }
        re[i] = (row[size] - sum(real)) * row[i];
        im[i] = (row[size + 1] - sum(imaginary)) * row[i];
    }
}

// Room for one row's system.
class System {
public:
    System(Index delays, Index largest)
        : count(delays),
          room(largest + 1, largest + 2),
          earlier(BLOCK, largest + 2),
          x(1, largest) {}

    void solve(const Products& products, const Taps& taps, const float* prior, const Complex* b,
               Complex* amounts, Complex* mean) {
        const float faint = FAINT.single(), ridge = RIDGE.single();
        Index size = 0;
        for (Index i = 0; i < count; ++i)
            strong[size] = static_cast<int>(i), size += prior[i] > faint ? 1 : 0;
        split(b, count, re.data(), im.data());
        taps.gather(re, seen.re(0));
        taps.gather(im, seen.im(0));

        const Index stride = padded(size + 2);
        for (Index i = 0; i < size; ++i) {
            const float* whole = rows[i] = products[strong[i]];
            float* row = room[0] + i * stride;
            store(row + stride - LANES, Floats{});
#pragma GCC unroll 4
            for (Index j = i; j < size; ++j) row[j] = whole[strong[j]];
            row[i] += 1 / prior[strong[i]] + ridge;
            row[size] = seen.re(0)[strong[i]];
            row[size + 1] = seen.im(0)[strong[i]];
        }
        factorise(room[0], stride, size, earlier);
        substitute(room[0], stride, size, x);

        // The faint paths take what is left.
        for (Index j = 0; j < count; j += 4 * LANES) subtract_strong(size, j);
        float *real = re.data(), *imaginary = im.data();
        const float *left_re = seen.re(0), *left_im = seen.im(0);
#pragma omp simd
        for (Index i = 0; i < count; ++i) {
            const float gain = prior[i] / (1 + 2 * prior[i]);
            real[i] = left_re[i] * gain, imaginary[i] = left_im[i] * gain;
        }
        for (Index i = 0; i < size; ++i)
            real[strong[i]] = x.re(0)[i], imaginary[strong[i]] = x.im(0)[i];
        join(real, imaginary, count, amounts);
        taps.spread(re, seen.re(0));
        taps.spread(im, seen.im(0));
        seen.write(0, mean, count);
    }

private:
    // From four vectors of `seen`, of which those beyond the end are its last again.
    void subtract_strong(Index size, Index first) {
        Index at[4];
        Floats real[4], imaginary[4];
        for (Index n = 0; n < 4; ++n) {
            at[n] = std::min(first + n * LANES, seen.stride - LANES);
            real[n] = load(seen.re(0) + at[n]), imaginary[n] = load(seen.im(0) + at[n]);
        }
        for (Index i = 0; i < size; ++i) {
#pragma GCC unroll 4
            for (Index n = 0; n < 4; ++n) {
                const Floats product = load(rows[i] + at[n]);
                real[n] -= x.re(0)[i] * product, imaginary[n] -= x.im(0)[i] * product;
            }
        }
        for (Index n = 0; n < 4; ++n)
            store(seen.re(0) + at[n], real[n]), store(seen.im(0) + at[n], imaginary[n]);
    }

    Index count;
    Matrix room, earlier;
    Planes x, seen{1, count};
    Taps::Row re{count}, im{count};
    std::vector<int> strong = std::vector<int>(count + 1);
    std::vector<const float*> rows = std::vector<const float*>(count);
};

Solved solve_directly(In<float, 1> kernel, In<Int, 2> delays, In<float, 2> shift,
                      In<float, 3> variance, In<Complex, 3> b, Index most) {
    const Index grids = b.shape[0], rows = b.shape[1], count = b.shape[2];
    require(kernel.size() > 0 && count > 0, "kernel and b must not be empty");
    require_shape("delays", delays, grids, count);
    require_shape("shift", shift, grids, count);
    require_shape("variance", variance, grids, rows, count);
    require_bounded(delays);
    for (Index g = 0; g < grids; ++g) {
        require(std::is_sorted(delays[g].begin(), delays[g].end()), "delays must rise");
    }
    Solved found{zeros<float>(grids, Taps::COUNT, count), empty<Complex>(grids, rows, count),
                 empty<Complex>(grids, rows, count), empty<bool>(grids, rows)};
    const Unlocked unlocked;
    const float faint = FAINT.single();
    for (Index g = 0; g < grids; ++g) {
        std::vector<char> needed(count);
        Index largest = 0;
        for (Index r = 0; r < rows; ++r) {
            const float* prior = variance(g, r).data;
            const Index size =
                std::count_if(prior, prior + count, [=](float v) { return v > faint; });
            found.left_out(g, r) = size > most;
            if (size > most) {
                for (Complex* row : {found.amounts(g, r).data, found.mean(g, r).data})
                    std::fill_n(row, count, 0.0F);
                continue;
            }
            largest = std::max(largest, size);
            char* own = needed.data();
#pragma omp simd
            for (Index i = 0; i < count; ++i)
                own[i] = static_cast<char>(own[i] | (prior[i] > faint ? 1 : 0));
        }
        fill_taps(shift[g], delays[g], found.taps[g]);
        const Taps taps(found.taps[g]);
        const Products products(kernel, delays[g], found.taps[g], taps, needed);
        side_by_side(rows, 8 * b[g].size(), [&](Index first, Index end, Index) {
            System system(count, largest);
            for (Index r = first; r < end; ++r) {
                if (found.left_out(g, r)) continue;
                system.solve(products, taps, variance(g, r).data, b(g, r).data,
                             found.amounts(g, r).data, found.mean(g, r).data);
            }
        });
    }
    return found;
}
KERNEL(solve_directly);

}  // namespace
}  // namespace beamscore
