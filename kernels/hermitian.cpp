#include "hermitian.hpp"

#include <cmath>

namespace beamscore {

// Each step takes the last row and column from the leading block.
void Hermitian::reflect_all() {
    double *v_re = row(V_RE), *v_im = row(V_IM);
    for (Index m = n - 1; m >= 0; --m) {
        double square = 0;
        for (Index j = 0; j < m; ++j) {
            v_re[j] = real_part(m)[j];
            v_im[j] = -imaginary_part(m)[j];
            row(W_RE)[j] = row(W_IM)[j] = 0;
            square += v_re[j] * v_re[j] + v_im[j] * v_im[j];
        }
        row(DIAGONAL)[m] = real_part(m)[m];
        row(BESIDE)[m] = square;
        row(GAIN)[m] = 0;
        row(OFF_RE)[m] = m ? v_re[m - 1] : 0;
        row(OFF_IM)[m] = m ? v_im[m - 1] : 0;
        if (m > 1 && square > 1e-200) reflect(m, square);
    }
}

// A ← H·A·H on the leading m × m block, for the H that turns v, of this energy, onto its end.
void Hermitian::reflect(Index m, double square) {
    double *re = real_part(0), *im = imaginary_part(0);
    double *v_re = row(V_RE), *v_im = row(V_IM), *w_re = row(W_RE), *w_im = row(W_IM);
    const double norm = std::sqrt(square);
    const double end = std::sqrt(v_re[m - 1] * v_re[m - 1] + v_im[m - 1] * v_im[m - 1]);
    v_re[m - 1] -= row(OFF_RE)[m] = end > 0 ? -v_re[m - 1] / end * norm : -norm;
    v_im[m - 1] -= row(OFF_IM)[m] = end > 0 ? -v_im[m - 1] / end * norm : 0;
    const double gain = row(GAIN)[m] = 1 / (square + end * norm);
    std::copy_n(v_re, m, real_part(m));  // That row is done with, and keeps v.
    std::copy_n(v_im, m, imaginary_part(m));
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

// Bisection for all at once: as many lie below x as the matrix less x has negative pivots.
void Hermitian::bisect(double* values) {
    constexpr Index lanes = 16;
    constexpr int bits = 32;  // Well beyond those of the entries.
    const double *diagonal = row(DIAGONAL), *beside = row(BESIDE);
    double bound = 0;
    for (Index i = 0; i < n; ++i) bound += diagonal[i] * diagonal[i] + 2 * beside[i];
    bound = std::sqrt(bound);
    for (Index first = 0; first < n; first += lanes) {
        std::array<double, lanes> x{}, ranks{};
        for (Index j = 0; j < lanes; ++j) ranks[j] = static_cast<double>(first + j);
        double step = bound;
        for (int bit = 0; bit < bits; ++bit) {
            step /= 2;
            std::array<double, lanes> pivot{}, below{};
            pivot.fill(1);
            for (Index i = 0; i < n; ++i) {
#pragma omp simd
                for (Index j = 0; j < lanes; ++j) {
                    // The last term keeps a pivot of zero from meeting a numerator of zero.
                    pivot[j] = diagonal[i] - x[j] - beside[i] / pivot[j] + 1e-300;
                    below[j] += pivot[j] < 0 ? 1.0 : 0.0;
                }
            }
            for (Index j = 0; j < lanes; ++j) x[j] += below[j] > ranks[j] ? -step : step;
        }
        std::copy_n(x.begin(), std::min(lanes, n - first), values + first);
    }
}

// The QR method with Wilkinson's shift, on the real matrix with the same magnitudes.
void Hermitian::diagonalise() {
    double *diagonal = row(DIAGONAL), *beside = row(BESIDE), size = 0;
    std::fill_n(rotated(0), n * n, 0.0);
    for (Index i = 0; i < n; ++i) {
        rotated(i)[i] = 1;
        beside[i] = std::sqrt(beside[i]);  // It joins i − 1 and i.
        size = std::max(size, std::abs(diagonal[i]) + beside[i]);
    }
    const auto joined = [&](Index i) { return std::abs(beside[i]) > 1e-15 * size; };
    for (Index last = n - 1, steps = 0; last > 0 && steps < 30 * n; ++steps) {
        if (!joined(last)) {
            --last;
            continue;
        }
        Index first = last - 1;
        while (first > 0 && joined(first)) --first;
        const double half = (diagonal[last - 1] - diagonal[last]) / 2;
        const double square = beside[last] * beside[last];
        const double shift = square / (half + std::copysign(std::sqrt(half * half + square), half));
        double x = diagonal[first] - diagonal[last] + shift, bulge = beside[first + 1];
        for (Index i = first; i < last; ++i) {
            const double length = std::sqrt(x * x + bulge * bulge);
            const double c = length > 0 ? x / length : 1, s = length > 0 ? bulge / length : 0;
            if (i > first) beside[i] = length;
            const double gap = diagonal[i + 1] - diagonal[i], off = beside[i + 1];
            const double moved = s * (s * gap + 2 * c * off);
            diagonal[i] += moved;
            diagonal[i + 1] -= moved;
            x = beside[i + 1] = c * s * gap + (c * c - s * s) * off;
            if (i + 1 < last) bulge = s * beside[i + 2], beside[i + 2] *= c;
            double *a = rotated(i), *b = rotated(i + 1);
            for (Index j = 0; j < n; ++j) {
                const double upper = a[j];
                a[j] = c * upper + s * b[j];
                b[j] = c * b[j] - s * upper;
            }
        }
    }
}

// From an eigenvector of that real matrix to one of the given.
void Hermitian::turn_back(const double* tridiagonals, View<Precise, 1> vector) {
    Precise phase = 1, lean = 0;
    for (Index m = 0; m < n; ++m) {
        const Precise off(row(OFF_RE)[m], -row(OFF_IM)[m]);
        if (std::norm(off) > 1e-200) phase *= off / std::sqrt(std::norm(off));
        vector[m] = phase * tridiagonals[m];
    }
    for (Index m = 2; m < n; ++m) {
        const double *re = real_part(m), *im = imaginary_part(m);
        Precise along = 0;
        for (Index j = 0; j < m; ++j) along += Precise(re[j], -im[j]) * vector[j];
        along *= row(GAIN)[m];
        for (Index j = 0; j < m; ++j) vector[j] -= along * Precise(re[j], im[j]);
    }
    for (Index j = 0; j < n; ++j) lean += vector[j] / real(j + 1);
    phase = std::norm(lean) > 0 ? std::conj(lean) / std::sqrt(std::norm(lean)) : 1;
    for (Precise& entry : vector) entry *= phase;
}

void Hermitian::strongest(View<double, 1> values, View<Precise, 2> vectors) {
    diagonalise();
    double* diagonal = row(DIAGONAL);
    for (Index i = 0; i < values.shape[0]; ++i) {
        const Index best = std::max_element(diagonal, diagonal + n) - diagonal;
        values[i] = std::exchange(diagonal[best], -HUGE_VAL);
        turn_back(rotated(best), vectors[i]);
    }
}

}  // namespace beamscore
