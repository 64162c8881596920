// The drawn explanations' mean on each tile. The twins are in method/grid/explain/posterior.py.

#include "elementary.hpp"
#include "grid_bank.hpp"
#include "turns.hpp"

namespace beamscore {
namespace {

using namespace simd;

constexpr Index ANTENNAS_AT_ONCE = 16;

// From values at a tile's elements to the channel of each sequence and row, side by side in a row
// of a matrix, each `width` long and starting with column `low`.
struct Spreader {
    In<Complex, 2> sent;
    In<std::int64_t, 1> row, column;
    In<float, 2> over_time;
    Index low, width;
    const Index rows = over_time.shape[0], size = column.shape[0];
    const Index length = sent.shape[0] * rows * width;
    const Planes unmixed{rows, width + 2 * LANES};

    // Adds to columns [start, stop), times `ramp`, and with any excess up to whole vectors.
    void add(const Complex* values, In<float, 2> by_lag, const Planes& ramp, Index draw,
             Index start, Index stop, const Planes& out, Index at) const {
        for (Index s = 0; s < sent.shape[0]; ++s) {
            std::fill_n(unmixed.re(0), 2 * rows * unmixed.stride, 0.0F);
            for (Index e = 0; e < size; ++e) {
                const Complex amount = values[e] * std::conj(sent(s, e));
                const Index lag = start - low + column[size - 1] - column[e];
                const float *u = by_lag[0].data + lag, *v = by_lag[1].data + lag;
                float *re = unmixed.re(row[e]), *im = unmixed.im(row[e]);
                for (Index c = 0; c < stop - start; c += LANES) {
                    const Floats a = load(u + c), b = load(v + c);
                    store(re + c, load(re + c) + amount.real() * a - amount.imag() * b);
                    store(im + c, load(im + c) + amount.real() * b + amount.imag() * a);
                }
            }
            for (Index r = 0; r < rows; ++r) {
                const Index place = (s * rows + r) * width + start - low;
                float *re = out.re(at) + place, *im = out.im(at) + place;
                for (Index c = 0; c < stop - start; c += LANES) {
                    Floats a = {}, b = {};
                    for (Index from = 0; from < rows; ++from) {
                        a += over_time(r, from) * load(unmixed.re(from) + c);
                        b += over_time(r, from) * load(unmixed.im(from) + c);
                    }
                    const Floats u = load(ramp.re(draw) + start - low + c);
                    const Floats v = load(ramp.im(draw) + start - low + c);
                    store(re + c, load(re + c) + a * u - b * v);
                    store(im + c, load(im + c) + a * v + b * u);
                }
            }
        }
    }
};

// out[e] = Σ conj(u[e, k])·along[k]·weight[k], where the weights past the rank are zero.
void combine(Rows u, const Planes& along, Index at, const float* weight, Index size, Complex* out) {
    for (Index e = 0; e < size; ++e) {
        const float* vector = u.data + 2 * e * u.stride;
        Floats re = {}, im = {};
        for (Index k = 0; k < u.stride; k += LANES) {
            const Floats a = load(along.re(at) + k) * load(weight + k);
            const Floats b = load(along.im(at) + k) * load(weight + k);
            re += load(vector + k) * a + load(vector + u.stride + k) * b;
            im += load(vector + k) * b - load(vector + u.stride + k) * a;
        }
        out[e] = {sum(re), sum(im)};
    }
}

void add_scaled(const float* re, const float* im, Complex factor, Index count, Complex* to) {
    float* pairs = parts(to);
    const float x = factor.real(), y = factor.imag();
#pragma omp simd
    for (Index c = 0; c < count; ++c) {
        pairs[2 * c] += re[c] * x - im[c] * y;
        pairs[2 * c + 1] += re[c] * y + im[c] * x;
    }
}

Result<double, 3> add_tile_means(In<Complex, 4> y, In<std::int64_t, 2> profile, In<double, 2> onset,
                                 In<double, 2> snr, In<std::int64_t, 1> some, Index first_antenna,
                                 Index end_antenna, In<std::int64_t, 2> elements,
                                 In<std::int64_t, 2> spans, In<std::int64_t, 2> ports,
                                 In<std::int64_t, 2> tile_rows, In<Complex, 3> mixing,
                                 In<Complex, 2> sent, In<std::int64_t, 1> row,
                                 In<std::int64_t, 1> column, In<float, 1> vectors,
                                 In<std::int64_t, 1> ranks, In<float, 2> values,
                                 In<float, 3> by_lag, In<float, 2> over_time, InOut<Complex, 5> h) {
    const auto [grids, antennas, all_rows, positions] = y.shape;
    const auto [tiles, size] = elements.shape;
    const auto [entries, widest] = values.shape;
    const Index draws = profile.shape[1], sequences = sent.shape[0], rows = over_time.shape[0];
    require(0 <= first_antenna && first_antenna <= end_antenna && end_antenna <= antennas,
            "the antennas must be within y");
    require(tiles > 0 && draws > 0, "there must be tiles and draws");
    require_shape("profile", profile, grids, draws);
    require_shape("onset", onset, grids, draws);
    require_shape("snr", snr, grids, draws);
    require_shape("ports", ports, tiles, ports.shape[1]);
    require_shape("rows", tile_rows, tiles, rows);
    require_shape("mixing", mixing, tiles, ports.shape[1], sequences);
    require_shape("sent", sent, sequences, size);
    require_shape("row", row, size);
    require_shape("column", column, size);
    require_shape("ranks", ranks, entries);
    require_shape("over_time", over_time, rows, rows);
    require_shape("h", h, grids, antennas, h.shape[2], all_rows, positions);
    require_indices(some, grids, "some must be within the batch");
    require_indices(profile, entries, "profile must be within the bank");
    require_indices(elements, all_rows * positions, "elements must be within y");
    require_indices(ports, h.shape[2], "ports must be within h");
    require_indices(tile_rows, all_rows, "rows must be within h");
    require_indices(row, rows, "row must be within the tile");
    check_spans(spans, tiles, positions);
    const std::vector<double> columns = checked_columns(column);
    const Eigenvectors bank(vectors, ranks, size, widest);
    Index low = spans(0, 1) - spans(0, 0), high = low;
    for (Index t = 0; t < tiles; ++t) {
        low = std::min<Index>(low, spans(t, 1) - spans(t, 0));
        high = std::max<Index>(high, spans(t, 2) - spans(t, 0));
    }
    require_shape("by_lag", by_lag, entries, 2,
                  high - low + column[size - 1] + Eigenvectors::SLACK);
    auto sums = zeros<double>(grids, draws, 4);
    const Unlocked unlocked;

    const Spreader spreader{sent, row, column, over_time, low, high - low + LANES};
    const Index most = std::min(end_antenna - first_antenna, ANTENNAS_AT_ONCE);
    const Index count = (end_antenna - first_antenna) * tiles;
    const Planes ramps(draws, size), unramps(draws, spreader.width), filters(draws, widest);
    const Planes looks(most, size), along(most, widest), out(most, spreader.length);
    const Planes basis(draws == 1 ? std::min(count, widest) : 0, spreader.length);
    std::vector<Complex> solved(size), fits(most * draws * size);
    for (Index i = 0; i < some.shape[0]; ++i) {
        const Index g = some[i];
        for (Index d = 0; d < draws; ++d) {
            turns(onset(g, d), columns.data(), size, ramps.re(d), ramps.im(d));
            turns(-onset(g, d), static_cast<double>(low), high - low, unramps.re(d), unramps.im(d));
            float *amounts = filters.re(d), *gains = filters.im(d), kept = 0, volume = 0;
            std::fill_n(amounts, 2 * filters.stride, 0.0F);
            const float *own = values[profile(g, d)].data, ratio = static_cast<float>(snr(g, d));
            for (Index k = 0; k < ranks[profile(g, d)]; ++k) {
                amounts[k] = ratio / (1 + ratio * own[k]);
                kept += gains[k] = amounts[k] * own[k];
                volume -= quick_log(1 + ratio * own[k]);
                amounts[k] /= static_cast<float>(draws);
            }
            sums(g, d, 2) = kept * static_cast<double>(count);
            sums(g, d, 3) = volume * static_cast<double>(count);
        }

        // With more looks than eigenvectors, those are spread once, and each look is a sum of them.
        const Rows only = bank[profile(g, 0)];
        const bool by_basis = draws == 1 && count > only.stride;
        for (Index k = 0; by_basis && k < only.stride; ++k) {
            for (Index e = 0; e < size; ++e) {
                const float* entry = only.data + 2 * e * only.stride + k;
                solved[e] = Complex(entry[0], -entry[only.stride]) * filters.re(0)[k];
            }
            std::fill_n(basis.re(k), 2 * basis.stride, 0.0F);
            spreader.add(solved.data(), by_lag[profile(g, 0)], unramps, 0, low, high, basis, k);
        }

        for (Index first = first_antenna; first < end_antenna; first += most) {
            const Index n = std::min(most, end_antenna - first);
            for (Index t = 0; t < tiles; ++t) {
                const Index start = spans(t, 1) - spans(t, 0), stop = spans(t, 2) - spans(t, 0);
                if (!by_basis) std::fill_n(out.re(0), 2 * n * out.stride, 0.0F);
                for (Index d = 0; d < draws; ++d) {
                    const Rows u = bank[profile(g, d)];
                    for (Index a = 0; a < n; ++a) {
                        take_look(y(g, first + a).data, elements[t], ramps, d, looks, a);
                    }
                    multiply(left(looks), u, along, n, size, u.stride);
                    for (Index a = 0; a < n; ++a) {
                        Floats energy = {};
                        for (Index e = 0; e < 2 * looks.stride; e += LANES) {
                            energy += load(looks.re(a) + e) * load(looks.re(a) + e);
                        }
                        for (Index k = 0; k < u.stride; k += LANES) {
                            const Floats re = load(along.re(a) + k), im = load(along.im(a) + k);
                            energy -= (re * re + im * im) * load(filters.im(d) + k);
                        }
                        sums(g, d, 0) += sum(energy);
                        if (by_basis) continue;
                        combine(u, along, a, filters.re(d), size, solved.data());
                        spreader.add(solved.data(), by_lag[profile(g, d)], unramps, d, start, stop,
                                     out, a);
                        Complex* fit = &fits[(a * draws + d) * size];
                        if (draws > 1) combine(u, along, a, filters.im(d), size, fit);
                        for (Index e = 0; e < size; ++e) fit[e] *= std::conj(ramps.at(d, e));
                    }
                }
                for (Index j = 0; draws > 1 && j < n * size; ++j) {
                    const Complex* fit = &fits[j / size * draws * size + j % size];
                    Complex mean = 0;
                    for (Index d = 0; d < draws; ++d) mean += fit[d * size];
                    mean /= static_cast<float>(draws);
                    for (Index d = 0; d < draws; ++d)
                        sums(g, d, 1) += squared(fit[d * size] - mean);
                }

                for (Index s = 0; s < sequences; ++s) {
                    for (Index r = spans(t, 3); r < rows; ++r) {
                        const Index place = (s * rows + r) * spreader.width + start - low;
                        if (by_basis) {
                            multiply(left(along), {basis.re(0) + place, basis.stride},
                                     {out.re(0) + place, out.stride}, n, only.stride, stop - start);
                        }
                        for (Index p = 0; p < ports.shape[1]; ++p) {
                            const Complex factor = std::conj(mixing(t, p, s));
                            for (Index a = 0; factor != 0.0F && a < n; ++a) {
                                add_scaled(out.re(a) + place, out.im(a) + place, factor,
                                           stop - start,
                                           h(g, first + a, ports(t, p), tile_rows(t, r)).data +
                                               spans(t, 1));
                            }
                        }
                    }
                }
            }
        }
    }
    return sums;
}
KERNEL(add_tile_means);

Result<Complex, 3> left_at(In<Complex, 3> y, In<Complex, 4> h, In<Complex, 2> pilots,
                           In<bool, 1> at) {
    const auto [grids, antennas, length] = y.shape;
    const Index ports = pilots.shape[0];
    require_shape("h", h, grids, antennas, ports, length);
    require_shape("pilots", pilots, ports, length);
    require_shape("at", at, length);
    auto residual = empty<Complex>(grids, antennas, length);
    const Unlocked unlocked;
    // Each factor as the two that multiply a pair, and the pair with its parts swapped.
    const Planes factors(ports + 1, 2 * length);
    for (Index i = 0; i < 2 * length; ++i) {
        factors.re(ports)[i] = at[i / 2] ? 1 : 0;
        for (Index p = 0; at[i / 2] && p < ports; ++p) {
            const Complex sent = pilots(p, i / 2);
            factors.set(p, i, {sent.real(), i % 2 ? sent.imag() : -sent.imag()});
        }
    }
    for (Index i = 0; i < grids * antennas; ++i) {
        const float *from = parts(y.data + i * length), *used = factors.re(ports);
        float* to = parts(residual.data + i * length);
        for (Index j = 0; j < 2 * length; ++j) to[j] = from[j] * used[j];
        for (Index p = 0; p < ports; ++p) {
            const float* own = parts(h.data + (i * ports + p) * length);
            const float *same = factors.re(p), *crossed = factors.im(p);
#pragma omp simd
            for (Index j = 0; j < length; ++j) {
                to[2 * j] -= own[2 * j] * same[2 * j] + own[2 * j + 1] * crossed[2 * j];
                to[2 * j + 1] -= own[2 * j + 1] * same[2 * j + 1] + own[2 * j] * crossed[2 * j + 1];
            }
        }
    }
    return residual;
}
KERNEL(left_at);

Result<Complex, 3> advanced(In<Complex, 3> y, In<double, 1> delay, In<double, 1> positions) {
    const auto [grids, rows, length] = y.shape;
    require_shape("delay", delay, grids);
    require_shape("positions", positions, length);
    auto moved = empty<Complex>(grids, rows, length);
    const Unlocked unlocked;
    const Planes ramp(1, length);
    for (Index g = 0; g < grids; ++g) {
        turns(delay[g], positions.data, length, ramp.re(0), ramp.im(0));
        for (Index r = 0; r < rows; ++r) {
            const float *from = parts(y(g, r).data), *re = ramp.re(0), *im = ramp.im(0);
            float* to = parts(moved(g, r).data);
#pragma omp simd
            for (Index p = 0; p < length; ++p) {
                to[2 * p] = from[2 * p] * re[p] - from[2 * p + 1] * im[p];
                to[2 * p + 1] = from[2 * p] * im[p] + from[2 * p + 1] * re[p];
            }
        }
    }
    return moved;
}
KERNEL(advanced);

}  // namespace
}  // namespace beamscore
