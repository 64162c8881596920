// The drawn explanations' mean on each tile. The twin is in method/grid/explain/posterior.py.

#include <map>

#include "grid_priors.hpp"
#include "grid_seen.hpp"
#include "turns.hpp"

namespace beamscore {
namespace {

using namespace simd;

constexpr Index LOOKS_AT_ONCE = 16;
constexpr Index CACHED = 1 << 14;  // Entries of h that are worked on at once.

// From values at a tile's elements to the channel of each sequence and row, side by side in a row
// of a matrix, each `width` long and starting with column `low`.
struct Spreader {
    In<Complex, 2> sent;
    In<Int, 1> row, column;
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

// The parts are read up to whole vectors.
void add_scaled(const float* re, const float* im, Complex factor, Index count, Complex* to) {
    if (factor == 0.0F) return;
    constexpr auto first_half = [](int i) { return i / 2 + i % 2 * int{LANES}; };
    over_pairs(count, [&](auto at) {
        const Floats z = shuffled<first_half>(load(re + at.first), load(im + at.first));
        at(to, at(to) + times(z, factor));
    });
}

// Sums over the looks for each draw: of yᴴ·C⁻¹·y, and of its distance from the mean.
using Sums = View<double, 2>;

using Columns = std::pair<Index, Index>;
using Look = std::pair<Index, Index>;  // An antenna and a tile.

// One kind of tile under one grid's draws.
class Means {
public:
    Means(const Filter& own, const DrawsOf<In>& all, Index grid, Index antennas)
        : filter(own), tiles(own.tiles), profile(all.profile[grid]) {
        const Matrix columns = as_row(tiles.kind.column);
        for (Index t = 0; t < tiles.count(); ++t) alike[spoken(t)].push_back(t);
        for (Index d = 0; d < draws; ++d) {
            turns(all.onset(grid, d), columns, ramps, d);
            turns(-all.onset(grid, d), real(own.low), own.high - own.low, unramps.re(d),
                  unramps.im(d));
            const float *values = own.bank.values[profile[d]].data,
                        ratio = single(all.snr(grid, d));
            const float each = 1 / single(draws);
            float *amounts = filters.re(d), *gains = filters.im(d), kept = 0, logarithm = 0;
            const Index rank = own.bank.ranks[profile[d]];
#pragma omp simd reduction(+ : kept, logarithm)
            for (Index k = 0; k < rank; ++k) {
                const float amount = ratio / (1 + ratio * values[k]);
                amounts[k] = amount * each;
                kept += gains[k] = amount * values[k];
                logarithm += quick_log(1 + ratio * values[k]);
            }
            absorbed += kept * real(tiles.count()) * each;
            volume -= logarithm * real(tiles.count()) * each;
        }

        // With more looks than eigenvectors, those are spread once, and each look is a sum of them.
        const Rows only = own.bank[profile[0]];
        if (draws > 1 || antennas * tiles.count() <= only.stride) return;
        const Spreader spreader = new_spreader();
        basis.emplace(only.stride, spreader.length);
        std::vector<Complex> solved(size);
        for (Index k = 0; k < only.stride; ++k) {
            for (Index e = 0; e < size; ++e) {
                const float* entry = only.data + 2 * e * only.stride + k;
                solved[e] = Complex(entry[0], -entry[only.stride]) * filters.re(0)[k];
            }
            spreader.add(solved.data(), own.by_lag[profile[0]], unramps, 0, own.low, own.high,
                         *basis, k);
        }
    }

    // Adds to h [antennas, ports, rows, positions], from y [antennas, rows, positions].
    void add(In<Complex, 3> y, View<Complex, 4> h, Sums sums) const {
        const Index most = std::min(y.shape[0] * tiles.count(), LOOKS_AT_ONCE);
        const Spreader spreader = new_spreader();
        Room room{{}, {most, size}, {most, filter.bank.widest()}, {most, spreader.length}};
        for (const auto& [columns, some] : alike) {
            for (Index a = 0; a < y.shape[0]; ++a) {
                for (const Index t : some) {
                    room.at.emplace_back(a, t);
                    if (std::ssize(room.at) < most && (a + 1 < y.shape[0] || t != some.back()))
                        continue;
                    project(y, columns, spreader, room, sums);
                    write(columns, spreader, room, h);
                    room.at.clear();
                }
            }
        }
    }

    // Over the tiles of one antenna, and as the mean of the draws.
    double absorbed = 0, volume = 0;

private:
    // For a few looks that speak for the same columns.
    struct Room {
        std::vector<Look> at;
        Planes looks, along, out;
    };

    // To `along`, and without a basis on to `out`.
    void project(In<Complex, 3> y, Columns columns, const Spreader& spreader, const Room& room,
                 Sums sums) const {
        const Index n = std::ssize(room.at);
        std::vector<Complex> solved(basis ? 0 : size), fits(draws > 1 ? n * draws * size : 0);
        if (!basis) room.out.clear(0, n);
        for (Index d = 0; d < draws; ++d) {
            const Rows u = filter.bank[profile[d]];
            for (Index i = 0; i < n; ++i) {
                take_look(y[room.at[i].first].data, tiles.elements[room.at[i].second], ramps, d,
                          room.looks, i);
            }
            multiply(left(room.looks), u, room.along, n, size, u.stride);
            sums(d, 0) += surprise(room, d);
            for (Index i = 0; !basis && i < n; ++i) {
                combine(u, room.along, i, filters.re(d), size, solved.data());
                spreader.add(solved.data(), filter.by_lag[profile[d]], unramps, d, columns.first,
                             columns.second, room.out, i);
                if (draws == 1) continue;
                Complex* fit = &fits[(i * draws + d) * size];
                combine(u, room.along, i, filters.im(d), size, fit);
                for (Index e = 0; e < size; ++e) fit[e] *= std::conj(ramps.at(d, e));
            }
        }
        for (Index i = 0; draws > 1 && i < n; ++i) add_disagreement(&fits[i * draws * size], sums);
    }

    void write(Columns columns, const Spreader& spreader, const Room& room,
               View<Complex, 4> h) const {
        const Index n = std::ssize(room.at), count = columns.second - columns.first;
        for (Index s = 0; s < tiles.kind.sent.shape[0]; ++s) {
            for (Index r = 0; r < spreader.rows; ++r) {
                const Index place =
                    (s * spreader.rows + r) * spreader.width + columns.first - filter.low;
                if (basis) {
                    multiply(left(room.along), Rows(*basis).from(0, place),
                             Rows(room.out).from(0, place), n, filter.bank.ranks[profile[0]],
                             count);
                }
                for (Index i = 0; i < n; ++i) {
                    const auto [a, t] = room.at[i];
                    for (Index p = 0; r >= tiles.spans(t, 3) && p < tiles.ports.shape[1]; ++p) {
                        add_scaled(
                            room.out.re(i) + place, room.out.im(i) + place,
                            std::conj(tiles.mixing(t, p, s)), count,
                            h(a, tiles.ports(t, p), tiles.rows(t, r)).data + tiles.spans(t, 1));
                    }
                }
            }
        }
    }

    [[nodiscard]] Spreader new_spreader() const {
        return {tiles.kind.sent,  tiles.kind.row, tiles.kind.column,
                filter.over_time, filter.low,     filter.high - filter.low + LANES};
    }

    [[nodiscard]] Columns spoken(Index t) const {
        return {tiles.spans(t, 1) - tiles.spans(t, 0), tiles.spans(t, 2) - tiles.spans(t, 0)};
    }

    [[nodiscard]] float surprise(const Room& room, Index d) const {
        float left_over = 0;
        for (Index i = 0; i < std::ssize(room.at); ++i) {
            Floats energy = {};
            for (Index e = 0; e < 2 * room.looks.stride; e += LANES) {
                energy += load(room.looks.re(i) + e) * load(room.looks.re(i) + e);
            }
            for (Index k = 0; k < filter.bank.ranks[profile[d]]; k += LANES) {
                const Floats re = load(room.along.re(i) + k), im = load(room.along.im(i) + k);
                energy -= (re * re + im * im) * load(filters.im(d) + k);
            }
            left_over += sum(energy);
        }
        return left_over;
    }

    // For one look's fits [draws, elements].
    void add_disagreement(const Complex* fits, Sums sums) const {
        for (Index e = 0; e < size; ++e) {
            Complex mean = 0;
            for (Index d = 0; d < draws; ++d) mean += fits[d * size + e];
            mean /= single(draws);
            for (Index d = 0; d < draws; ++d) sums(d, 1) += squared(fits[d * size + e] - mean);
        }
    }

    const Filter& filter;
    const Tiles& tiles;
    In<Int, 1> profile;
    Index draws = profile.shape[0], size = tiles.size();
    Planes ramps{draws, size}, unramps{draws, filter.high - filter.low + LANES};
    Planes filters{draws, filter.bank.widest()};  // To the amounts, and the gains.
    std::optional<Planes> basis;
    std::map<Columns, std::vector<Index>> alike;  // The tiles that speak for the same columns.
};

// Items [first, first + count) of an array.
template <class T, int Rank>
View<T, Rank> some_of(View<T, Rank> all, Index first, Index count) {
    all.data = all[first].data;
    all.shape[0] = count;
    return all;
}

// One antenna's y, less what h explains of it at the pilots.
void subtract_fit(In<Complex, 3> h, const Pattern& pattern, const std::vector<Complex>& mask,
                  Complex* y) {
    const Index length = std::ssize(mask), all = h.size();
    over_pairs(length, [&](auto at) {
        Floats left_over = at(y);
        for (Index p = 0; p < all; p += length) {
            left_over -= times(at(h.data + p), at(pattern.pilots.data + p));
        }
        at(y, left_over * at(mask.data()));
    });
}

PosteriorOf<Result> tile_means(In<Complex, 4> y, const Pattern& pattern, const Tiling& tiling,
                               const Weighed& weighed,
                               const std::vector<std::vector<Filter>>& each) {
    const Index grids = weighed.grids(), antennas = y.shape[1], draws = weighed.draws.count();
    const Index rows = pattern.rows(), positions = pattern.positions();
    require_shape("y", y, grids, antennas, rows, positions);
    require_shape("at", tiling.at, rows, positions);
    require(std::ssize(each) == grids, "each grid must have its filters");
    for (Index g = 0; g < grids; ++g) {
        for (const Filter& own : each[g]) {
            own.tiles.check_within(rows, positions);
            require_indices(own.tiles.ports, pattern.ports(), "ports must be within h");
            require_indices(weighed.draws.profile[g], own.bank.entries(),
                            "profile must be in the bank");
        }
    }
    PosteriorOf<Result> found{empty<Complex>(grids, antennas, pattern.ports(), rows, positions),
                              empty<Complex>(grids, antennas, rows, positions),
                              zeros<double>(grids), zeros<double>(grids), zeros<double>(grids)};
    const Unlocked unlocked;
    std::vector<Complex> ramp(positions), mask(rows * positions);
    for (Index i = 0; i < rows * positions; ++i)
        mask[i] = Complex(1, 1) * single(tiling.at.data[i]);
    const Scratch<double, 3> sums(MOST_PARTS, draws, 2);
    const Index together = std::max<Index>(CACHED / pattern.pilots.size(), 1);
    for (Index g = 0; g < grids; ++g) {
        std::vector<Means> kinds;
        kinds.reserve(each[g].size());
        for (const Filter& own : each[g]) kinds.emplace_back(own, weighed.draws, g, antennas);
        turns(weighed.centre[g], -pattern.middle(), positions, ramp.data());
        sums.clear();
        side_by_side(antennas, found.h[g].size(), [&](Index first, Index end, Index part) {
            for (; first < end; first += together) {
                const Index n = std::min(together, end - first);
                const auto h = some_of(found.h[g], first, n);
                const auto centred = some_of(found.residual[g], first, n);
                for (Index i = 0; i < centred.size(); i += positions) {
                    const Complex* from = y(g, first).data + i;
                    over_pairs(positions, [&](auto at) {
                        at(centred.data + i, times(at(from), at(ramp.data())));
                    });
                }
                std::fill_n(parts(h.data), 2 * h.size(), 0.0F);
                for (const Means& kind : kinds) kind.add(centred, h, sums[part]);
                for (Index a = 0; a < n; ++a) subtract_fit(h[a], pattern, mask, centred[a].data);
            }
        });

        for (const Means& kind : kinds) {
            found.absorbed[g] += kind.absorbed / real(tiling.size);
            found.likelihood[g] += kind.volume / real(tiling.size);
        }
        for (Index d = 0; d < draws; ++d) {
            double surprise = 0;
            for (Index part = 0; part < MOST_PARTS; ++part) {
                surprise += sums(part, d, 0) / real(antennas) / real(tiling.size);
                found.disagreement[g] +=
                    sums(part, d, 1) / real(antennas * draws) / real(tiling.size);
            }
            found.likelihood[g] -= std::log(std::max(surprise, FAINTEST / 10)) / real(draws);
        }
    }
    return found;
}
KERNEL(tile_means);

}  // namespace
}  // namespace beamscore
