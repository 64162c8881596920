// The paths' amounts by conjugate gradients. The twin is in method/grid/denoise/solver.py.

#include <vector>

#include "grid_taps.hpp"
#include "products.hpp"

namespace beamscore {
namespace {

using namespace simd;

constexpr Index AT_ONCE =
    6;  // Rows that share a matrix, of the paths that any of them iterates on.
constexpr float TINY = 1e-20F;

// The rows of Tᵀ·K·T, each made when it is first needed.
class Products {
public:
    Products(In<float, 1> by_lag, In<std::int64_t, 1> chosen, In<float, 2> paths)
        : delays(chosen),
          taps(paths),
          count(chosen.shape[0]),
          reach(chosen[count - 1] - chosen[0]),
          symmetric(2 * reach + 1),
          made(count),
          matrix(new float[count * padded(count)]),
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
        float* row = &matrix[i * padded(count)];
        if (made[i]) return row;
        made[i] = 1;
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
        gather_taps(taps, mixed[0], row);
        return row;
    }

private:
    In<std::int64_t, 1> delays;
    In<float, 2> taps;
    Index count, reach;
    std::vector<float> symmetric;
    std::vector<Index> runs;  // Where the delays stop following each other.
    std::vector<char> made;
    std::unique_ptr<float[]> matrix;
    Matrix mixed;
};

// A few rows that are being solved. One that is done gives its place to the last.
struct Systems {
    struct Progress {
        Index row;
        float rho, enough;
    };
    const Index count;
    Planes x{AT_ONCE, count}, residual{AT_ONCE, count};
    Planes direction{AT_ONCE, count}, image{AT_ONCE, count};
    Planes diagonal{AT_ONCE, count};  // The precision, and the preconditioner.
    std::array<Progress, AT_ONCE> progress{};

    // With the matrix times the direction in `image`.
    void step(Index at) {
        const Index n = x.stride;
        const float *precision = diagonal.re(at), *gain = diagonal.im(at);
        float *p = direction.re(at), *q = image.re(at), *r = residual.re(at), *found = x.re(at);
        Floats curvature = {}, rho = {};
        for (Index part = 0; part < 2 * n; part += n) {
            for (Index i = 0, j = part; i < n; i += LANES, j += LANES) {
                const Floats whole = load(q + j) + load(precision + i) * load(p + j);
                curvature += whole * load(p + j);
                store(q + j, whole);
            }
        }
        const float length = progress[at].rho / (sum(curvature) + TINY);
        for (Index part = 0; part < 2 * n; part += n) {
            for (Index i = 0, j = part; i < n; i += LANES, j += LANES) {
                const Floats left = load(r + j) - length * load(q + j),
                             next = left * load(gain + i);
                store(found + j, load(found + j) + length * load(p + j));
                store(r + j, left);
                store(q + j, next);
                rho += left * next;
            }
        }
        const float now = sum(rho) + TINY, kept = now / progress[at].rho;
        for (Index j = 0; j < 2 * n; j += LANES) store(p + j, load(q + j) + kept * load(p + j));
        progress[at].rho = now;
    }

    // Writes each row's solution to its row of `solved`.
    void solve(const Matrix& matrix, Index live, Index most_steps, const Planes& solved) {
        for (Index steps = 1; live; ++steps) {
            multiply({direction.re(0), x.stride, 1}, matrix[0], x.stride, image.re(0), x.stride,
                     2 * live, count, count);
            for (Index at = live - 1; at >= 0; --at) {
                step(at);
                if (progress[at].rho > progress[at].enough && steps < most_steps) continue;
                std::copy_n(x.re(at), 2 * x.stride, solved.re(progress[at].row));
                if (at == --live) continue;
                for (const Planes* each : {&x, &residual, &direction, &diagonal}) {
                    std::copy_n(each->re(live), 2 * x.stride, each->re(at));
                }
                progress[at] = progress[live];
            }
        }
    }
};

// The error that the noise leaves in a row of these variances.
float error_of(const float* variance, Index count) {
    float gains = 0;
#pragma omp simd reduction(+ : gains)
    for (Index i = 0; i < count; ++i) gains += variance[i] / (1 + 2 * variance[i]);
    return gains / 2;
}

void dense_amounts(In<float, 1> kernel, In<std::int64_t, 2> delays, In<float, 3> taps,
                   In<float, 3> variance, In<Complex, 3> b, float faint, float tolerance,
                   Index most_steps, Index first_row, Index end_row, InOut<Complex, 3> amounts) {
    const auto [grids, rows, count] = b.shape;
    require(kernel.shape[0] > 0 && count > 0, "kernel and b must not be empty");
    require(0 <= first_row && first_row <= end_row && end_row <= rows, "the rows must be within b");
    require_shape("delays", delays, grids, count);
    require_shape("taps", taps, grids, TAPS, count);
    require_shape("variance", variance, grids, rows, count);
    require_shape("amounts", amounts, grids, rows, count);
    for (Index g = 0; g < grids; ++g) {
        const std::int64_t *first = delays[g].data, *end = first + count;
        require(std::is_sorted(first, end) && -(1 << 20) < *first && end[-1] < (1 << 20),
                "delays must rise");
    }
    const Unlocked unlocked;

    const Planes given(1, count), seen(AT_ONCE, count), explained(AT_ONCE, count);
    const Matrix wide(count, count);
    std::vector<Index> strong;
    for (Index g = 0; g < grids; ++g) {
        Products products(kernel, delays[g], taps[g]);
        const float usual = error_of(variance[g].data, rows * count) / static_cast<float>(rows);
        for (Index first = first_row; first < end_row; first += AT_ONCE) {
            const Index live = std::min(AT_ONCE, end_row - first);
            strong.clear();
            for (Index i = 0; i < count; ++i) {
                bool any = false;
                for (Index r = 0; r < live; ++r) any |= variance(g, first + r, i) > faint;
                if (any) strong.push_back(i);
            }
            const Index size = std::ssize(strong);
            const Matrix matrix(size + 1, size);
            const Planes solved(AT_ONCE, size);
            for (Index i = 0; i < size; ++i) {
                const float* row = products[strong[i]];
                std::copy_n(row, count, wide[i]);
                for (Index j = 0; j < size; ++j) matrix[i][j] = row[strong[j]];
            }

            Systems systems{size};
            for (Index r = 0; r < live; ++r) {
                given.read(0, b(g, first + r).data, count);
                gather_taps(taps[g], given.re(0), seen.re(r));
                gather_taps(taps[g], given.im(0), seen.im(r));
                const float* own = variance(g, first + r).data;
                float rho = TINY;
                for (Index i = 0; i < size; ++i) {
                    const float prior = own[strong[i]],
                                gain = prior > faint ? prior / (1 + 2 * prior) : 0;
                    const Complex value = seen.at(r, strong[i]);
                    systems.diagonal.set(r, i, {1 / prior, gain});
                    systems.residual.set(r, i, value);
                    systems.direction.set(r, i, value * gain);
                    rho += squared(value) * gain;
                }
                systems.progress[r] = {r, rho, tolerance / 2 * (error_of(own, count) + usual)};
            }
            systems.solve(matrix, live, most_steps, solved);

            multiply({solved.re(0), solved.stride, 1}, wide[0], wide.stride, explained.re(0),
                     wide.stride, 2 * live, size, count);
            for (Index r = 0; r < live; ++r) {
                const float* own = variance(g, first + r).data;
                float *re = seen.re(r), *im = seen.im(r);
#pragma omp simd
                for (Index i = 0; i < count; ++i) {
                    const float gain = own[i] > faint ? 0 : own[i] / (1 + 2 * own[i]);
                    re[i] = (re[i] - explained.re(r)[i]) * gain;
                    im[i] = (im[i] - explained.im(r)[i]) * gain;
                }
                for (Index i = 0; i < size; ++i)
                    seen.set(r, strong[i], seen.at(r, strong[i]) + solved.at(r, i));
                seen.write(r, amounts(g, first + r).data, count);
            }
        }
    }
}
KERNEL(dense_amounts);

}  // namespace
}  // namespace beamscore
