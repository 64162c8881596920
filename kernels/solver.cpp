// The paths' amounts by conjugate gradients. The twin is in method/grid/denoise/solver.py.

#include "products.hpp"
#include "taps.hpp"

namespace beamscore {
namespace {

using namespace simd;

constexpr Index AT_ONCE = 24;  // Rows that share each pass over the matrix.
constexpr float TINY = 1e-20F;

// Tᵀ·K·T
void fill_matrix(In<float, 1> kernel, In<std::int64_t, 1> delays, In<float, 2> taps,
                 const Matrix& half, const Matrix& matrix) {
    const Index count = delays.shape[0], last = kernel.shape[0] - 1;
    for (Index i = 0; i < count; ++i) {
        float* row = matrix[i];
        for (Index j = 0; j < count; ++j) {
            const auto a = static_cast<std::uint64_t>(std::max(delays[i], delays[j]));
            const auto b = static_cast<std::uint64_t>(std::min(delays[i], delays[j]));
            row[j] = kernel.data[std::min<std::uint64_t>(a - b, last)];
        }
        gather_taps(taps, row, half[i]);
    }
    for (Index i = 0; i < count; ++i) {
        float* row = matrix[i];
        std::fill_n(row, count, 0.0F);
        for (Index m = std::max(-REACH, -i); m <= std::min(REACH, count - 1 - i); ++m) {
            const float tap = taps(m + REACH, i), *other = half[i + m];
#pragma omp simd
            for (Index j = 0; j < count; ++j) row[j] += tap * other[j];
        }
    }
}

// The rows that are being solved. One that is done gives its place to the next.
struct Systems {
    const Index count;
    Planes x{AT_ONCE, count}, residual{AT_ONCE, count};
    Planes direction{AT_ONCE, count}, image{AT_ONCE, count};
    Planes diagonal{AT_ONCE, count};  // The precision, and the preconditioner.
    struct Progress {
        Index row, steps;
        float rho, enough;
    };
    std::array<Progress, AT_ONCE> progress{};

    void begin(Index at, Index row, const float* variance, const Complex* b, In<float, 2> taps,
               float usual_error, float tolerance) {
        image.read(at, b, count);
        gather_taps(taps, image.re(at), residual.re(at));
        gather_taps(taps, image.im(at), residual.im(at));
        std::fill_n(x.re(at), 2 * x.stride, 0.0F);
        float *precision = diagonal.re(at), *gain = diagonal.im(at);
        float *p = direction.re(at), *q = direction.im(at), rho = TINY, gains = 0;
        const float *r = residual.re(at), *s = residual.im(at);
#pragma omp simd reduction(+ : rho, gains)
        for (Index i = 0; i < count; ++i) {
            precision[i] = 1 / variance[i];
            gains += gain[i] = 1 / (precision[i] + 2);
            p[i] = r[i] * gain[i];
            q[i] = s[i] * gain[i];
            rho += r[i] * p[i] + s[i] * q[i];
        }
        progress[at] = {row, 0, rho, tolerance / 2 * (gains / 2 + usual_error)};
    }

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
                const Floats left = load(r + j) - length * load(q + j), next = left * load(gain + i);
                store(found + j, load(found + j) + length * load(p + j));
                store(r + j, left);
                store(q + j, next);
                rho += left * next;
            }
        }
        const float now = sum(rho) + TINY, kept = now / progress[at].rho;
        for (Index j = 0; j < 2 * n; j += LANES) store(p + j, load(q + j) + kept * load(p + j));
        progress[at].rho = now;
        ++progress[at].steps;
    }

    void move(Index from, Index to) {
        for (const Planes* each : {&x, &residual, &direction, &diagonal}) {
            std::copy_n(each->re(from), 2 * x.stride, each->re(to));
        }
        progress[to] = progress[from];
    }
};

Result<Complex, 3> dense_amounts(In<float, 1> kernel, In<std::int64_t, 2> delays, In<float, 3> taps,
                                 In<float, 3> variance, In<Complex, 3> b, float tolerance,
                                 Index most_steps) {
    const auto [grids, rows, count] = b.shape;
    require(kernel.shape[0] > 0 && rows > 0, "kernel and b must not be empty");
    require_shape("delays", delays, grids, count);
    require_shape("taps", taps, grids, TAPS, count);
    require_shape("variance", variance, grids, rows, count);
    auto amounts = empty<Complex>(grids, rows, count);
    const Unlocked unlocked;

    const Matrix half(count, count), matrix(count, count);
    for (Index g = 0; g < grids; ++g) {
        fill_matrix(kernel, delays[g], taps[g], half, matrix);
        const float* each = variance[g].data;
        const Index bins = rows * count;
        float gains = 0;
#pragma omp simd reduction(+ : gains)
        for (Index i = 0; i < bins; ++i) gains += 1 / (1 / each[i] + 2);
        const float usual_error = gains / 2 / static_cast<float>(rows);

        Systems systems{count};
        for (Index next = 0, live = 0; next < rows || live;) {
            for (; live < AT_ONCE && next < rows; ++live, ++next) {
                systems.begin(live, next, variance(g, next).data, b(g, next).data, taps[g],
                              usual_error, tolerance);
            }
            multiply({systems.direction.re(0), matrix.stride, 1}, matrix[0], matrix.stride,
                     systems.image.re(0), matrix.stride, 2 * live, count, count);
            for (Index at = live - 1; at >= 0; --at) {
                systems.step(at);
                const auto& [row, steps, rho, enough] = systems.progress[at];
                if (rho > enough && steps < most_steps) continue;
                systems.x.write(at, amounts(g, row).data, count);
                if (at < --live) systems.move(live, at);
            }
        }
    }
    return amounts;
}
KERNEL(dense_amounts);

}  // namespace
}  // namespace beamscore
