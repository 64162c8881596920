#include "grid_likelihood.hpp"

#include "grid_priors.hpp"
#include "turns.hpp"

namespace beamscore {
namespace {

using namespace simd;

CONSTANT(grid.explain.likelihood, OUTLINE);
CONSTANT(grid.explain.likelihood, HALF_STEP);
constexpr Index AT_ONCE = 8;  // Timings of one entry.

// The upper triangle of a tile's covariance in order of lag, twice where it is off the diagonal.
struct Pairs {
    struct Pair {
        int first, second;  // Their elements, times the floats of a complex vector.
        Complex entry;
    };
    std::vector<Int> lags;
    std::vector<Index> ends;  // Of each lag's pairs.
    std::vector<Pair> all;

    Pairs() = default;
    Pairs(In<Int, 1> column, In<Complex, 2> covariance) {
        const int size = static_cast<int>(column.shape[0]);
        std::vector<Index> starts(column[size - 1] + 2);
        const auto each = [&](auto visit) {
            for (int i = 0; i < size; ++i) {
                for (int j = i; j < size; ++j) visit(i, j, column.data[j] - column.data[i]);
            }
        };
        each([&](int, int, Index lag) { ++starts[lag + 1]; });
        for (Index lag = 0; lag <= column[size - 1]; ++lag) {
            if (starts[lag + 1]) {
                lags.push_back(lag);
                ends.push_back(starts[lag] + starts[lag + 1]);
            }
            starts[lag + 1] += starts[lag];
        }
        all.resize(ends.back());
        each([&](int i, int j, Index lag) {
            all[starts[lag]++] = {i * 2 * int{LANES}, j * 2 * int{LANES},
                                  covariance(i, j) * (i == j ? 1.0F : 2.0F)};
        });
    }
};

// Many looks: the energy along an eigenvector is a sum by lag, in which a timing is only a phase.
// Row l of `sums` is lag l's, for each eigenvector.
void sum_by_lag(const Pairs& pairs, Rows u, Index size, const Planes& packed, const Planes& sums) {
    for (Index k = 0; k < u.stride; k += LANES) {
        float* vectors = packed.re(0);
        for (Index e = 0; e < 2 * size; ++e)
            store(vectors + e * LANES, load(u.data + e * u.stride + k));
        const Pairs::Pair* pair = pairs.all.data();
        for (Index l = 0; l < std::ssize(pairs.ends); ++l) {
            Floats rr = {}, ii = {}, ri = {}, ir = {};
            for (const auto* end = pairs.all.data() + pairs.ends[l]; pair < end; ++pair) {
                const float* a = vectors + pair->first;
                const float* b = vectors + pair->second;
                const Floats re = load(a) * load(b) + load(a + LANES) * load(b + LANES);
                const Floats im = load(a) * load(b + LANES) - load(a + LANES) * load(b);
                rr += pair->entry.real() * re;
                ii += pair->entry.imag() * im;
                ri += pair->entry.real() * im;
                ir += pair->entry.imag() * re;
            }
            store(sums.re(l) + k, rr - ii);
            store(sums.im(l) + k, -(ri + ir));
        }
    }
}

// Few looks: each is turned to each timing, and projected.
void project(const Planes& looks, Index count, const Planes& ramps, Index timings, Index size,
             Rows u, const Planes& turned, const Planes& along, const Matrix& energies,
             Index first) {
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
            store(energies[first + t] + k, energy);
        }
    }
}

// Calls visit(first, count) for each run of timings that have one entry.
void by_entry(const Tried& tried, auto visit) {
    for (Index first = 0, n = 0; first < tried.timings(); first += n) {
        const Int* own = tried.entry.data + first;
        for (n = 1; n < AT_ONCE && first + n < tried.timings() && own[n] == own[0];) ++n;
        visit(first, n);
    }
}

// One kind's energies along the eigenvectors.
void fill_energies(In<Complex, 2> y, In<Complex, 2> covariance, double centre, const Tried& tried,
                   Index kind, const Matrix& energies) {
    const In<Int, 1> column = tried.columns[kind];
    const Bank& bank = tried.banks[kind];
    const Index size = column.shape[0], count = std::min(tried.numbers[kind], size + 1);
    const Pairs pairs = count * AT_ONCE > size ? Pairs(column, covariance) : Pairs();
    const Index lags = std::ssize(pairs.lags),
                few = count > size ? 0 : std::min(count * AT_ONCE, size);
    const Planes looks(few ? count : 0, size), turned(few, size), along(few, bank.widest());
    const Planes ramps(AT_ONCE, std::max(size, lags)), sums(lags, bank.widest());
    const Planes packed(lags ? size : 0, LANES);
    const Matrix phases(AT_ONCE, 2 * lags);
    const Matrix at_lags = as_row({pairs.lags.data(), {lags}}), at_columns = as_row(column);
    for (Index l = 0; few && l < count; ++l) looks.read(l, y[l].data, size);
    by_entry(tried, [&](Index first, Index n) {
        const Rows u = bank[tried.entry[first]];
        const bool by_lag = count * n > size;
        for (Index t = 0; t < n; ++t) {
            turns(centre + tried.onsets[first + t], by_lag ? at_lags : at_columns, ramps, t);
            if (by_lag) ramps.write(t, reinterpret_cast<Complex*>(phases[t]), lags);
        }
        if (!by_lag)
            return project(looks, count, ramps, n, size, u, turned, along, energies, first);
        sum_by_lag(pairs, u, size, packed, sums);
        multiply(left(phases), sums.re(0), sums.stride, energies[first], energies.stride, n,
                 2 * lags, u.stride);
    });
}

// Fills `cost` with minus the log-likelihood of each of `left` for each sample, less the
// determinant's part and a constant, which it returns. Logarithms are taken of ratios.
double fill_costs(const float* left, Index count, double noise, double samples, float* cost) {
    if (std::isnan(noise)) {
        float least = left[0];
#pragma omp simd reduction(min : least)
        for (Index i = 0; i < count; ++i) least = left[i] < least ? left[i] : least;
        const float unit = 1 / least;
#pragma omp simd
        for (Index i = 0; i < count; ++i) cost[i] = quick_log(left[i] * unit);
        return -std::log(double{unit});
    }
    const float unit = single(1 / (std::max<double>(noise, FAINTEST) * samples));
    const float high = HALF_STEP.single(), low = 1 / high;
#pragma omp simd
    for (Index i = 0; i < count; ++i) {
        const float ratio = left[i] * unit, above = ratio < low ? low : ratio;
        const float scale = above > high ? high : above;
        cost[i] = ratio / scale - 1 + quick_log(scale);
    }
    return 1 - std::log(unit * samples);
}

}  // namespace

Index count_of_snrs() { return std::ssize(SNRS.all()); }

void Tried::check() const {
    require(timings() > 1 && !banks.empty(), "there must be timings and banks");
    require(columns.size() == banks.size() && numbers.size() == banks.size(),
            "each kind must have its columns, bank and number");
    require_shape("onsets", onsets, timings());
    for (Index i = 0; i < std::ssize(banks); ++i) {
        check_columns(columns[i]);
        require_shape("column", columns[i], banks[i].elements);
        require_indices(entry, banks[i].entries(), "entry must be within the bank");
    }
}

void Tried::check_against(const Looks& looks, Index grids) const {
    require(looks.size() == banks.size(), "each kind must have its looks");
    for (Index i = 0; i < std::ssize(banks); ++i) {
        const Index size = banks[i].elements;
        require_shape("looks", looks[i].y, grids, std::min(numbers[i], size), size);
        require_shape("covariance", looks[i].covariance, grids, size, size);
        require_lengths(grids, looks[i].energy);
    }
}

// What lies along no eigenvector is summed apart, so that single precision holds the rest.
Fit::Fit(const Looks& looks, Index grid, double centre, const Tried& explanations)
    : tried(explanations), total(FAINTEST * FAINTEST), left(tried.timings(), count_of_snrs()) {
    const Matrix snrs(1, left.stride);
    for (Index s = 0; s < left.stride; ++s)
        snrs[0][s] = single(SNRS.all()[std::min(s, count_of_snrs() - 1)]);
    std::vector<double> along(tried.timings());
    for (Index kind = 0; kind < std::ssize(looks); ++kind) {
        const Bank& bank = tried.banks[kind];
        const Matrix& own = energies.emplace_back(tried.timings(), bank.widest());
        const Matrix noisy(bank.widest(), left.stride), sums(AT_ONCE, left.stride);
        total += looks[kind].energy[grid];
        fill_energies(looks[kind].y[grid], looks[kind].covariance[grid], centre, tried, kind, own);
        by_entry(tried, [&](Index first, Index n) {
            const Index rank = bank.ranks[tried.entry[first]];
            const float* values = bank.values[tried.entry[first]].data;
            for (Index k = 0; k < rank; ++k) {
                for (Index s = 0; s < left.stride; s += LANES) {
                    store(noisy[k] + s, 1 / (1 + values[k] * load(snrs[0] + s)));
                }
            }
            multiply(simd::left(own).from(first), noisy[0], noisy.stride, sums[0], sums.stride, n,
                     rank, left.stride);
            for (Index i = 0; i < n * left.stride; ++i) left[first][i] += sums[0][i];
            for (Index t = first; t < first + n; ++t) {
                const float* energy = own[t];
                double sum = 0;
#pragma omp simd reduction(+ : sum)
                for (Index k = 0; k < rank; ++k) sum += energy[k];
                along[t] += sum;
            }
        });
    }
    const float least = single(0.1 * FAINTEST * total);
    for (Index t = 0; t < tried.timings(); ++t) {
        for (Index s = 0; s < left.stride; s += LANES) {
            const Floats whole = load(left[t] + s) + single(total - along[t]);
            store(left[t] + s, whole > least ? whole : least);
        }
    }
}

Weights Fit::weigh(In<double, 2> prior, const std::vector<double>& belief,
                   const std::vector<char>& barred, double noise, Index draws) const {
    const auto [timings, snrs] = prior.shape;
    const double samples = real(tried.samples), each = samples * tried.share;
    const Index low = std::min(static_cast<Index>(OUTLINE), snrs);
    const Matrix odds(timings, snrs);  // Over the best of their timing.
    const double constant = fill_costs(left[0], timings * left.stride, noise, samples, odds[0]);
    Weights found{std::vector<double>(timings), 0, 0, std::vector<Index>(draws), 0};
    std::vector<double> tops(timings), row(snrs);
    double top = -HUGE_VAL, best_low = -HUGE_VAL;
    for (Index t = 0; t < timings; ++t) {
        const double *known = prior[t].data, own = belief.empty() ? 0 : belief[t];
        float* costs = odds[t];
        double most = -HUGE_VAL, *whole = row.data();
#pragma omp simd reduction(max : most)
        for (Index s = 0; s < snrs; ++s) {
            whole[s] = known[s] - each * costs[s];
            most = whole[s] > most ? whole[s] : most;
        }
        for (Index s = 0; t < timings - 1 && most + own > best_low && s < low; ++s) {
            if (whole[s] + own > best_low) best_low = whole[s] + own, found.outline = t * snrs + s;
        }
        tops[t] = !barred.empty() && barred[t] ? -HUGE_VAL : most + own;
        if (t < timings - 1) top = std::max(top, tops[t]);
        for (Index s = 0; s < snrs; ++s) costs[s] = single(whole[s] - most);
    }
    // Those with no structure are counted apart, as they may be far ahead or far behind.
    const double highest = std::max(top, tops.back());
    double smooth = 0;
    for (Index t = 0; t < timings; ++t) {
        if (t < timings - 1 && !(tops[t] > top - 25)) continue;
        float *own = odds[t], part = 0;
        const float behind = t < timings - 1 ? single(tops[t] - top) : 0;
#pragma omp simd reduction(+ : part)
        for (Index s = 0; s < snrs; ++s) part += own[s] = quick_exp(own[s] + behind);
        found.by_timing[t] = part;
        if (t < timings - 1) smooth += part;
    }
    const double units[] = {std::exp(top - highest), std::exp(tops.back() - highest)};
    const auto unit = [&, last = timings - 1](Index t) { return units[t == last ? 1 : 0]; };
    for (Index t = 0; t < timings; ++t) found.by_timing[t] *= unit(t);
    const double sum = smooth * units[0] + found.by_timing.back();
    found.smooth = top + std::log(smooth) - each * constant;
    found.evidence = highest + std::log(sum) - each * constant;
    double below = 0;
    for (Index d = 0, t = 0; d < draws; ++d) {
        const double mark = (real(d) + 0.5) / real(draws) * sum;
        while (t < timings - 1 && below + found.by_timing[t] < mark) below += found.by_timing[t++];
        Index s = 0;
        for (double passed = below; s < snrs - 1 && (passed += odds[t][s] * unit(t)) < mark;) ++s;
        found.drawn[d] = t * snrs + s;
    }
    for (double& weight : found.by_timing) weight /= sum;
    return found;
}

}  // namespace beamscore
