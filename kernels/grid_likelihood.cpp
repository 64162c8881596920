// The explanations' likelihoods and weights. The twins are in method/grid/explain/likelihood.py.

#include "elementary.hpp"
#include "grid_bank.hpp"
#include "turns.hpp"

namespace beamscore {
namespace {

using namespace simd;

// The upper triangle of a tile's covariance, in order of lag.
struct Pairs {
    std::vector<double> lags;
    std::vector<Index> ends;  // Of each lag's pairs.
    std::vector<std::pair<int, int>> elements;

    Pairs() = default;
    explicit Pairs(In<std::int64_t, 1> column) {
        const Index size = column.shape[0];
        std::vector<Index> starts(column[size - 1] + 2);
        const auto each = [&](auto visit) {
            for (Index i = 0; i < size; ++i) {
                for (Index j = i; j < size; ++j) visit(i, j, column.data[j] - column.data[i]);
            }
        };
        each([&](Index, Index, Index lag) { ++starts[lag + 1]; });
        for (Index lag = 0; lag <= column[size - 1]; ++lag) {
            if (starts[lag + 1]) {
                lags.push_back(static_cast<double>(lag));
                ends.push_back(starts[lag] + starts[lag + 1]);
            }
            starts[lag + 1] += starts[lag];
        }
        elements.resize(ends.back());
        each([&](Index i, Index j, Index lag) { elements[starts[lag]++] = {i, j}; });
    }
};

// Many looks: the energy along an eigenvector is a sum by lag, in which a timing is only a phase.
// Row l of `sums` is lag l's, for each eigenvector. `entries` are the pairs' own, twice if off the
// diagonal.
void sum_by_lag(const Pairs& pairs, const std::vector<Complex>& entries, Rows u,
                const Planes& sums) {
    for (Index k = 0; k < u.stride; k += LANES) {
        const float* vectors = u.data + k;
        for (Index l = 0, p = 0; l < std::ssize(pairs.ends); ++l) {
            Floats rr = {}, ii = {}, ri = {}, ir = {};
            for (; p < pairs.ends[l]; ++p) {
                const float* a = vectors + 2 * u.stride * pairs.elements[p].first;
                const float* b = vectors + 2 * u.stride * pairs.elements[p].second;
                const Floats re = load(a) * load(b) + load(a + u.stride) * load(b + u.stride);
                const Floats im = load(a) * load(b + u.stride) - load(a + u.stride) * load(b);
                rr += entries[p].real() * re;
                ii += entries[p].imag() * im;
                ri += entries[p].real() * im;
                ir += entries[p].imag() * re;
            }
            store(sums.re(l) + k, rr - ii);
            store(sums.im(l) + k, -(ri + ir));
        }
    }
}

// Few looks: each is turned to each timing, and projected.
void project(const Planes& looks, Index count, const Planes& ramps, Index timings, Index size,
             Rows u, const Planes& turned, const Planes& along, const Matrix& energies) {
    for (Index row = 0; row < timings * count; ++row) {
        const Index t = row / count, look = row % count;
        for (Index e = 0; e < size; e += LANES) {
            const Floats a = load(looks.re(look) + e), b = load(looks.im(look) + e);
            const Floats c = load(ramps.re(t) + e), d = load(ramps.im(t) + e);
            store(turned.re(row) + e, a * c - b * d);
            store(turned.im(row) + e, a * d + b * c);
        }
    }
    multiply(left(turned), u, along, timings * count, size, u.stride);
    for (Index t = 0; t < timings; ++t) {
        for (Index k = 0; k < u.stride; k += LANES) {
            Floats energy = {};
            for (Index row = t * count; row < (t + 1) * count; ++row) {
                const Floats re = load(along.re(row) + k), im = load(along.im(row) + k);
                energy += re * re + im * im;
            }
            store(energies[t] + k, energy);
        }
    }
}

// left −= energy·gains, for gains [rank, snrs].
void subtract(const float* energy, In<double, 2> gains, Index rank, double* left) {
    constexpr Index BLOCK = 20;  // Of SNRs, whose sums stay in registers.
    const Index snrs = gains.shape[1];
    Index first = 0;
    for (; first + BLOCK <= snrs; first += BLOCK) {
        double sums[BLOCK] = {};
        for (Index k = 0; k < rank; ++k) {
            const double *gain = gains[k].data + first, amount = energy[k];
#pragma omp simd
            for (Index s = 0; s < BLOCK; ++s) sums[s] += amount * gain[s];
        }
        for (Index s = 0; s < BLOCK; ++s) left[first + s] -= sums[s];
    }
    for (Index s = first; s < snrs; ++s) {
        for (Index k = 0; k < rank; ++k) left[s] -= energy[k] * gains(k, s);
    }
}

Result<float, 3> explain_looks(In<Complex, 3> y, In<Complex, 3> covariance, In<double, 1> centre,
                               In<std::int64_t, 1> column, In<float, 1> vectors,
                               In<std::int64_t, 1> ranks, In<double, 3> gains,
                               In<std::int64_t, 1> entry, In<double, 1> onsets,
                               InOut<double, 3> left_over) {
    const auto [grids, count, size] = y.shape;
    const auto [entries, widest, snrs] = gains.shape;
    const Index timings = entry.shape[0];
    require_shape("covariance", covariance, grids, size, size);
    require_shape("centre", centre, grids);
    require_shape("column", column, size);
    require_shape("ranks", ranks, entries);
    require_shape("onsets", onsets, timings);
    require_shape("left", left_over, grids, timings, snrs);
    require_indices(entry, entries, "entry must be within the bank");
    const std::vector<double> columns = checked_columns(column);
    const Eigenvectors bank(vectors, ranks, size, widest);
    auto all_energies = zeros<float>(grids, timings, widest);
    const Unlocked unlocked;

    constexpr Index AT_ONCE = 8;  // Timings of one entry.
    const bool many = count * AT_ONCE > size;
    const Pairs pairs = many ? Pairs(column) : Pairs();
    const Index lags = many ? std::ssize(pairs.lags) : 0, few = std::min(count * AT_ONCE, size);
    const Planes looks(std::min(count, size), size), turned(few, size), along(few, widest);
    const Planes ramps(AT_ONCE, std::max(size, lags)), sums(lags, widest);
    const Matrix energies(AT_ONCE, widest), phases(AT_ONCE, 2 * lags);
    std::vector<Complex> upper(many ? pairs.elements.size() : 0);
    for (Index g = 0; g < grids; ++g) {
        for (Index l = 0; l < std::min(count, size); ++l) looks.read(l, y(g, l).data, size);
        for (Index p = 0; p < std::ssize(upper); ++p) {
            const auto [i, j] = pairs.elements[p];
            upper[p] = covariance(g, i, j) * (i == j ? 1.0F : 2.0F);
        }
        for (Index first = 0, n = 0; first < timings; first += n) {
            for (n = 1; n < AT_ONCE && first + n < timings && entry[first + n] == entry[first];)
                ++n;
            const Rows u = bank[entry[first]];
            const bool by_lag = count * n > size;
            const std::vector<double>& at = by_lag ? pairs.lags : columns;
            for (Index t = 0; t < n; ++t) {
                turns(centre[g] + onsets[first + t], at.data(), std::ssize(at), ramps.re(t),
                      ramps.im(t));
                for (Index l = 0; by_lag && l < lags; ++l) {
                    phases[t][2 * l] = ramps.re(t)[l];
                    phases[t][2 * l + 1] = ramps.im(t)[l];
                }
            }
            if (by_lag) {
                sum_by_lag(pairs, upper, u, sums);
                multiply(left(phases), sums.re(0), sums.stride, energies[0], energies.stride, n,
                         2 * lags, u.stride);
            } else {
                project(looks, count, ramps, n, size, u, turned, along, energies);
            }
            for (Index t = 0; t < n; ++t) {
                std::copy_n(energies[t], u.stride, all_energies(g, first + t).data);
                subtract(energies[t], gains[entry[first]], u.stride, left_over(g, first + t).data);
            }
        }
    }
    return all_energies;
}
KERNEL(explain_looks);

// Fills `cost` with minus the log-likelihood of each of `left`, less the determinant's part and a
// constant, which it returns. Logarithms are taken of ratios, which single precision holds.
double fill_costs(In<double, 2> left, double noise, double samples, double half_step,
                  std::vector<double>& cost) {
    const Index count = left.size();
    const double* values = left.data;
    double least = values[0], *costs = cost.data();
#pragma omp simd reduction(min : least)
    for (Index i = 0; i < count; ++i) least = values[i] < least ? values[i] : least;
    if (std::isnan(noise)) {
        const double unit = 1 / least;
#pragma omp simd
        for (Index i = 0; i < count; ++i) {
            costs[i] = samples * quick_log(static_cast<float>(values[i] * unit));
        }
        return samples * std::log(least);
    }
    const double unit = 1 / (noise * samples), low = 1 / half_step;
#pragma omp simd
    for (Index i = 0; i < count; ++i) {
        const double ratio = values[i] * unit, above = ratio < low ? low : ratio;
        const auto scale = static_cast<float>(above > half_step ? half_step : above);
        costs[i] = samples * (ratio / scale + quick_log(scale));
    }
    return samples * std::log(noise);
}

auto weigh_fits(In<double, 3> left, In<double, 2> prior, In<double, 2> belief, In<bool, 2> barred,
                In<double, 1> noise, Index samples, double share, double half_step, Index draws,
                Index low_snrs) {
    const auto [grids, timings, snrs] = left.shape;
    require(timings > 0 && draws > 0 && 0 < low_snrs && low_snrs <= snrs,
            "counts must be positive");
    require_shape("prior", prior, timings, snrs);
    require_shape("belief", belief, grids, timings);
    require_shape("barred", barred, grids, timings);
    require_shape("noise", noise, grids);
    auto weights = empty<double>(grids, timings);
    auto evidence = empty<double>(grids);
    auto drawn = empty<std::int64_t>(grids, draws);
    auto outline = zeros<std::int64_t>(grids);
    {
        const Unlocked unlocked;
        std::vector<double> odds(timings * snrs), tops(timings);
        std::vector<float> each(timings * snrs);
        for (Index g = 0; g < grids; ++g) {
            const double constant =
                fill_costs(left[g], noise[g], static_cast<double>(samples), half_step, odds);
            double top = -HUGE_VAL, best_low = -HUGE_VAL;
            for (Index t = 0; t < timings; ++t) {
                double *row = &odds[t * snrs], most = -HUGE_VAL;
                const double *known = prior[t].data, own = belief(g, t);
#pragma omp simd reduction(max : most)
                for (Index s = 0; s < snrs; ++s) {
                    row[s] = known[s] + own - share * row[s];
                    most = row[s] > most ? row[s] : most;
                }
                for (Index s = 0; most > best_low && s < low_snrs; ++s) {
                    if (row[s] > best_low) best_low = row[s], outline[g] = t * snrs + s;
                }
                tops[t] = barred(g, t) ? -HUGE_VAL : most;
                top = std::max(top, tops[t]);
            }
            double total = 0;
            for (Index t = 0; t < timings; ++t) {
                const double* row = &odds[t * snrs];
                float *own = &each[t * snrs], sum = 0;
                if (tops[t] > top - 60) {
#pragma omp simd reduction(+ : sum)
                    for (Index s = 0; s < snrs; ++s) {
                        sum += own[s] = quick_exp(static_cast<float>(row[s] - top));
                    }
                }
                total += weights(g, t) = sum;
            }
            evidence[g] = top + std::log(total) - share * constant;
            double below = 0;
            for (Index d = 0, t = 0; d < draws; ++d) {
                const double mark =
                    (static_cast<double>(d) + 0.5) / static_cast<double>(draws) * total;
                while (t < timings - 1 && below + weights(g, t) < mark) below += weights(g, t++);
                Index s = 0;
                for (double sum = below; s < snrs - 1 && (sum += each[t * snrs + s]) < mark;) ++s;
                drawn(g, d) = t * snrs + s;
            }
            for (Index t = 0; t < timings; ++t) weights(g, t) /= total;
        }
    }
    return std::tuple{std::move(weights), std::move(evidence), std::move(drawn),
                      std::move(outline)};
}
KERNEL(weigh_fits);

}  // namespace
}  // namespace beamscore
