#include "grid_steps.hpp"

#include "grid_priors.hpp"
#include "turns.hpp"

namespace beamscore {
namespace {

using namespace simd;

// Calls visit(position, element) where the tile has elements before, and that one is the next.
void each_place(In<Int, 1> span, In<Int, 1> column, auto visit) {
    for (Index e = 1; e < column.shape[0]; ++e) {
        const Index end = std::min<Index>(span[0] + column[e] + 1, span[2]);
        for (Index p = std::max<Index>(span[0] + column[e - 1] + 1, span[1]); p < end; ++p) {
            visit(p, e);
        }
    }
}

}  // namespace

void Outline::check_against(const std::vector<Filter>& kinds) const {
    require(whitening.size() == kinds.size(), "each kind must have its whitening");
    for (Index i = 0; i < std::ssize(kinds); ++i) {
        const Index size = kinds[i].tiles.size();
        require_shape("whitening", whitening[i], size + 8, 2, 2 * size);
    }
}

std::vector<float> jumps(In<Complex, 3> y, Index step, double centre,
                         const std::vector<Filter>& kinds, const Outline& under) {
    const Index count = (y.shape[0] + step - 1) / step, positions = y.shape[2];
    std::vector<float> surprise(positions), volume(positions);
    double left_over = 0, entries = 0;
    for (Index i = 0; i < std::ssize(kinds); ++i) {
        const Tiles& tiles = kinds[i].tiles;
        const Index size = tiles.size();
        const Planes ramp(1, size), looks(count, size), white(count, 2 * size);
        const Matrix energy(1, 2 * size), later(2, size + 1);
        const Rows whitening(const_cast<float*>(under.whitening[i].data), 2 * size);
        const float* sizes = under.whitening[i](size, 0).data;
        for (Index e = size - 1; e >= 0; --e)
            later[1][e] = later[1][e + 1] + (sizes[e] - sizes[size + e]);
        turns(centre + under.onset, as_row(tiles.kind.column), ramp, 0);
        for (Index t = 0; t < tiles.count(); ++t) {
            for (Index a = 0; a < count; ++a)
                take_look(y[a * step].data, tiles.elements[t], ramp, 0, looks, a);
            multiply(left(looks), whitening, white, count, size, 2 * size);
            for (Index e = 0; e < 2 * size; e += LANES) {
                Floats total = {};
                for (Index a = 0; a < count; ++a) {
                    const Floats re = load(white.re(a) + e), im = load(white.im(a) + e);
                    total += re * re + im * im;
                }
                store(energy[0] + e, total);
            }
            float saved = 0, whole = 0;
            for (Index e = size - 1; e >= 0; --e) {
                whole += energy[0][e];
                later[0][e] = saved += energy[0][e] - energy[0][size + e];
            }
            left_over += whole;
            each_place(tiles.spans[t], tiles.kind.column, [&](Index p, Index e) {
                surprise[p] += later[0][e];
                volume[p] += later[1][e];
            });
        }
        entries += real(count * tiles.elements.size());
    }
    const float precision = single(1 / (left_over / entries + FAINTEST));
    for (Index p = 0; p < positions; ++p)
        surprise[p] = surprise[p] * precision + single(count) * volume[p];
    return surprise;
}

void add_crosses(In<Complex, 3> y, Index step, double onset, const Filter& kind, Index profile,
                 double snr, Complex* crosses) {
    const Tiles& tiles = kind.tiles;
    const Index size = tiles.size();
    const Rows u = kind.bank[profile];
    const Planes ramp(1, size), look(1, size), before(size, LANES), by_lane(size, LANES);
    const Matrix gains(1, u.stride);
    std::vector<Complex> sums(size);
    turns(onset, as_row(tiles.kind.column), ramp, 0);
    for (Index k = 0; k < u.stride; ++k) {
        const float raised = single(snr) * kind.bank.values(profile, k);
        gains[0][k] = raised / (1 + raised);
    }
    for (Index t = 0; t < tiles.count(); ++t) {
        by_lane.clear(0, size);
        for (Index a = 0; a < y.shape[0]; a += step) {
            take_look(y[a].data, tiles.elements[t], ramp, 0, look, 0);
            const float *x = look.re(0), *z = look.im(0);
            float *kept = before.re(0), *all = by_lane.re(0);
            for (Index k = 0; k < u.stride; k += LANES) {
                Floats re = {}, im = {};
                const float* vector = u.data + k;
                for (Index e = 0; e < size; ++e, vector += u.step) {
                    store(kept + 2 * e * LANES, re);
                    store(kept + (2 * e + 1) * LANES, im);
                    re += x[e] * load(vector) - z[e] * load(vector + u.stride);
                    im += x[e] * load(vector + u.stride) + z[e] * load(vector);
                }
                const Floats gain = load(gains[0] + k);
                for (Index at = 2 * LANES; at < 2 * size * LANES; at += 2 * LANES) {
                    const Floats b = load(kept + at), c = load(kept + at + LANES);
                    const Floats d = (re - b) * gain, f = (im - c) * gain;
                    store(all + at, load(all + at) - b * d - c * f);
                    store(all + at + LANES, load(all + at + LANES) - b * f + c * d);
                }
            }
        }
        for (Index e = 1; e < size; ++e)
            sums[e] = {sum(load(by_lane.re(e))), sum(load(by_lane.im(e)))};
        each_place(tiles.spans[t], tiles.kind.column,
                   [&](Index p, Index e) { crosses[p] += sums[e]; });
    }
}

}  // namespace beamscore
