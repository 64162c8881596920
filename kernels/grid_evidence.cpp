// The weight of each kind of motion, as in method/grid/time/evidence.py.

#include "elementary.hpp"
#include "grid_motion.hpp"
#include "order.hpp"

namespace beamscore::motion {
namespace {

using namespace simd;

CONSTANT(grid.explain.priors, APART);

// What a still channel with a gain for each moment leaves of the looks at one delay.
double left_by_gains(In<Complex, 2> looks, In<Complex, 1> gains, In<double, 1> amplitude,
                     double power) {
    double norm = 1e-40, left = 0;
    for (Index m = 0; m < gains.shape[0]; ++m) norm += squared(Precise(gains[m]) * amplitude[m]);
    for (Index a = 0; a < looks.shape[0]; ++a) {
        Precise along = 0;
        for (Index m = 0; m < gains.shape[0]; ++m) {
            along += Precise(looks(a, m)) * Precise(std::conj(gains[m])) * amplitude[m];
            left += squared(Precise(looks(a, m)));
        }
        left -= squared(along) / norm * power / (1 + power);
    }
    return left + real(looks.shape[0]) * std::log1p(power);
}

// Of `count` logarithms that are `stride` apart.
double log_sum(const double* logarithms, Index count, Index stride = 1) {
    double top = -HUGE_VAL;
    float total = 0;
    for (Index i = 0; i < count; ++i) top = std::max(top, logarithms[i * stride]);
    for (Index i = 0; i < count; ++i) total += quick_exp(single(logarithms[i * stride] - top));
    return top + quick_log(total);
}

}  // namespace

Looks strongest_looks(In<Complex, 4> spectrum, Index start, Index port, const Plan& plan) {
    const Index antennas = spectrum.shape[0], rows = spectrum.shape[2], length = spectrum.shape[3];
    const Index moments = plan.count(), delays = (length + 1) / 2 - HALO,
                count = plan.limits.number;
    const In<float, 2> merging = plan.moments.merging[port];
    std::vector<Complex> merged(delays);
    std::vector<float> weakness(delays);
    for (Index a = 0; a < antennas; ++a) {
        for (Index m = 0; m < moments; ++m) {
            std::ranges::fill(merged, 0.0F);
            for (Index r = 0; r < rows; ++r) {
                const Complex* row = spectrum(a, port, r).data + HALO;
                const float weight = merging(m, r);
                for (Index d = 0; weight != 0 && d < delays; ++d) merged[d] += weight * row[2 * d];
            }
            for (Index d = 0; d < delays; ++d) weakness[d] -= squared(merged[d]);
        }
    }
    for (Index d = 0; d < delays; ++d) {
        const double at = real(d) + real(start) / 2;
        const bool counts = plan.limits.allowed[0] <= at && at <= plan.limits.allowed[1];
        weakness[d] = counts && weakness[d] < 0 ? weakness[d] / single(antennas) : 0;
    }
    const std::vector<Index> best = places_of_least(weakness.data(), delays, count);
    Looks found{Scratch<Complex, 3>(count, antennas, moments), std::vector<float>(count),
                Scratch<Precise, 2>(moments, moments)};
    for (Index n = 0; n < count; ++n) {
        const float own = std::max(-weakness[best[n]] - single(plan.limits.chance[port]), 0.01F);
        const double weight = (found.power[n] = own) / (1 + own);
        for (Index a = 0; a < antennas; ++a) {
            Complex* look = found.z(n, a).data;
            const Complex* first = spectrum(a, port).data + HALO + 2 * best[n];
            for (Index m = 0; m < moments; ++m) {
                for (Index r = 0; r < rows; ++r) look[m] += merging(m, r) * first[r * length];
            }
            for (Index m = 0; m < moments; ++m) {
                Precise* row = found.covariance[m].data;
                const Precise factor = Precise(look[m]) * weight;
                for (Index k = 0; k < moments; ++k) row[k] += factor * Precise(std::conj(look[k]));
            }
        }
    }
    return found;
}

void fill_likelihoods(const Looks& looks, const Factors& factors, Index port, const Plan& plan,
                      View<double, 2> odds) {
    const Index antennas = looks.z.shape[1], moments = plan.count(),
                size = plan.spreads() * moments;
    const Index turning = std::min<Index>(plan.kinds(), 3);
    const Matrix basis(moments, size), along(2 * turning * antennas, size), costs(turning, size);
    const Planes undone(turning * antennas, moments), terms(1, size);
    for (Index m = 0; m < moments; ++m)
        std::copy_n(plan.table.vectors(port, m).data, size, basis[m]);
    const float most = std::ranges::max(looks.power), *eigenvalues = plan.table.values[port].data;
    double with_gains = 0;
    for (Index d = 0; d < std::ssize(looks.power); ++d) {
        for (Index k = 0; k < turning; ++k) {
            for (Index a = 0; a < antennas; ++a) {
                for (Index m = 0; m < moments; ++m) {
                    undone.set(k * antennas + a, m,
                               looks.z(d, a, m) * std::conj(factors.values(k, m)));
                }
            }
        }
        multiply({undone.re(0), undone.stride, 1}, basis[0], basis.stride, along[0], along.stride,
                 2 * turning * antennas, moments, size);
        const float power = looks.power[d], weight = std::sqrt(power / most);
        float *noisy = terms.re(0), *volume = terms.im(0);
#pragma omp simd
        for (Index i = 0; i < size; ++i) {
            noisy[i] = weight / (1 + power * eigenvalues[i]);
            volume[i] = weight * single(antennas) * quick_log(1 + power * eigenvalues[i]);
        }
        for (Index k = 0; k < turning; ++k) {
            for (Index i = 0; i < size; i += LANES) {
                Floats energy = {};
                for (Index row = 2 * k * antennas; row < 2 * (k + 1) * antennas; ++row) {
                    energy += load(along[row] + i) * load(along[row] + i);
                }
                store(costs[k] + i,
                      load(costs[k] + i) + energy * load(noisy + i) + load(volume + i));
            }
        }
        if (plan.kinds() < 4) continue;
        with_gains -= weight * left_by_gains(looks.z[d], factors.values[3],
                                             plan.moments.amplitude[port], power);
    }
    for (Index s = 0; s < plan.spreads(); ++s) {
        for (Index k = 0; k < turning; ++k) {
            const float* own = costs[k] + s * moments;
            odds(k, s) = factors.belief[k] - std::reduce(own, own + moments, 0.0);
        }
        if (plan.kinds() > 3) odds(3, s) = s ? -HUGE_VAL : with_gains + factors.belief[3];
    }
}

void weigh(View<double, 3> odds, In<double, 2> in_spreads) {
    const auto [ports, kinds, spreads] = odds.shape;
    const Scratch<double, 2> own(ports, spreads);
    std::vector<double> all(spreads), belief(spreads);
    for (Index t = 0; ports > 1 && t < ports; ++t) {
        for (Index s = 0; s < spreads; ++s)
            all[s] += own(t, s) = log_sum(odds[t].data + s, kinds, spreads);
    }
    for (Index t = 0; t < ports; ++t) {
        for (Index s = 0; s < spreads; ++s) belief[s] = in_spreads(t, s) + all[s] - own(t, s);
        const double others = log_sum(belief.data(), spreads);
        for (Index s = 0; ports > 1 && s < spreads; ++s) {
            const std::array either{belief[s] - others, in_spreads(t, s) + APART};
            belief[s] = log_sum(either.data(), 2);
        }
        for (Index k = 0; k < kinds; ++k) {
            for (Index s = 0; s < spreads; ++s) odds(t, k, s) += belief[s];
        }
        double* each = odds[t].data;
        const double smooth = log_sum(each, 2 * spreads), whole = log_sum(each, kinds * spreads);
        for (Index i = 0; i < kinds * spreads; ++i) {
            each[i] = quick_exp(single(each[i] - (i < 2 * spreads ? smooth : whole)));
        }
    }
}

}  // namespace beamscore::motion
