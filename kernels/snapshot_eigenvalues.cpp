// The eigenvalues of small Hermitian matrices. The twin is in method/kernels/snapshot_sums.py.

#include <algorithm>
#include <cmath>
#include <vector>

#include "boundary.hpp"

namespace beamscore {
namespace {

class Spectrum {
public:
    explicit Spectrum(Index n) : n_(n), room_(n * (2 * n + 6)) {}

    // Householder's reflections leave a tridiagonal matrix with the same eigenvalues.
    void reduce(const Complex* matrix) {
        const Index n = n_;
        double *re = row(6), *im = row(6 + n);
        double *v_re = row(2), *v_im = row(3), *w_re = row(4), *w_im = row(5);
        for (Index i = 0; i < n * n; ++i) {
            re[i] = matrix[i].real();
            im[i] = matrix[i].imag();
        }
        // Each step takes the last row and column from the leading block.
        for (Index m = n - 1; m >= 0; --m) {
            double square = 0;
            for (Index j = 0; j < m; ++j) {
                v_re[j] = re[m * n + j];
                v_im[j] = -im[m * n + j];
                w_re[j] = w_im[j] = 0;
                square += v_re[j] * v_re[j] + v_im[j] * v_im[j];
            }
            row(0)[m] = re[m * n + m];
            row(1)[m] = square;
            if (m > 1 && square > 1e-200) reflect(m, square);
        }
    }

    // Bisection for all at once: as many lie below x as the matrix less x has negative pivots.
    void bisect(double* values) {
        const double *diagonal = row(0), *beside = row(1);
        double bound = 0;
        for (Index i = 0; i < n_; ++i) bound += diagonal[i] * diagonal[i] + 2 * beside[i];
        bound = std::sqrt(bound);
        for (Index first = 0; first < n_; first += lanes) {
            std::array<double, lanes> x{}, ranks{};
            for (Index j = 0; j < lanes; ++j) ranks[j] = static_cast<double>(first + j);
            double step = bound;
            for (int bit = 0; bit < bits; ++bit) {
                step /= 2;
                std::array<double, lanes> pivot{}, below{};
                pivot.fill(1);
                for (Index i = 0; i < n_; ++i) {
#pragma omp simd
                    for (Index j = 0; j < lanes; ++j) {
                        // The last term keeps a pivot of zero from meeting a numerator of zero.
                        pivot[j] = diagonal[i] - x[j] - beside[i] / pivot[j] + 1e-300;
                        below[j] += pivot[j] < 0 ? 1.0 : 0.0;
                    }
                }
                for (Index j = 0; j < lanes; ++j) x[j] += below[j] > ranks[j] ? -step : step;
            }
            std::copy_n(x.begin(), std::min(lanes, n_ - first), values + first);
        }
    }

private:
    static constexpr Index lanes = 16;
    static constexpr int bits = 32;  // Well beyond those of the entries.

    // The diagonal, the squares beside it, the parts of v and of w, and those of the matrix.
    double* row(Index i) { return room_.data() + i * n_; }

    // A ← H·A·H on the leading m × m block, for the H that turns v, of this energy, onto its end.
    void reflect(Index m, double square) {
        const Index n = n_;
        double *re = row(6), *im = row(6 + n);
        double *v_re = row(2), *v_im = row(3), *w_re = row(4), *w_im = row(5);
        const double norm = std::sqrt(square);
        const double end = std::sqrt(v_re[m - 1] * v_re[m - 1] + v_im[m - 1] * v_im[m - 1]);
        v_re[m - 1] += end > 0 ? v_re[m - 1] / end * norm : norm;
        v_im[m - 1] += end > 0 ? v_im[m - 1] / end * norm : 0;
        const double gain = 1 / (square + end * norm);
        for (Index i = 0; i < m; ++i) {  // w = gain·A·v, by the columns of A.
            const double a = gain * v_re[i], b = gain * v_im[i];
#pragma omp simd
            for (Index j = 0; j < m; ++j) {
                w_re[j] += re[i * n + j] * a + im[i * n + j] * b;
                w_im[j] += re[i * n + j] * b - im[i * n + j] * a;
            }
        }
        double along = 0;
        for (Index j = 0; j < m; ++j) along += v_re[j] * w_re[j] + v_im[j] * w_im[j];
        for (Index j = 0; j < m; ++j) {
            w_re[j] -= 0.5 * gain * along * v_re[j];
            w_im[j] -= 0.5 * gain * along * v_im[j];
        }
        for (Index i = 0; i < m; ++i) {  // A −= v·wᴴ + w·vᴴ
            const double a = v_re[i], b = v_im[i], c = w_re[i], d = w_im[i];
#pragma omp simd
            for (Index j = 0; j < m; ++j) {
                re[i * n + j] -= a * w_re[j] + b * w_im[j] + c * v_re[j] + d * v_im[j];
                im[i * n + j] -= b * w_re[j] - a * w_im[j] + d * v_re[j] - c * v_im[j];
            }
        }
    }

    Index n_;
    std::vector<double> room_;
};

Result<double, 2> rising_eigenvalues(In<Complex, 3> matrices) {
    const Index count = matrices.shape[0], n = matrices.shape[1];
    require_shape("matrices", matrices, count, n, n);
    auto values = empty<double>(count, n);
    const Unlocked unlocked;
    Spectrum spectrum(n);
    for (Index i = 0; i < count; ++i) {
        spectrum.reduce(matrices[i].data);
        spectrum.bisect(values[i].data);
    }
    return values;
}
KERNEL(rising_eigenvalues);

}  // namespace
}  // namespace beamscore
