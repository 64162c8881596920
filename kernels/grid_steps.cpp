// Sums along the tiles, for a step at every place. The twins are in method/grid/explain/steps.py.

#include "grid_bank.hpp"
#include "turns.hpp"

namespace beamscore {
namespace {

using namespace simd;

// Calls visit(position, element) where the tile has elements before, and that one is the next.
void each_place(In<std::int64_t, 1> span, In<std::int64_t, 1> column, auto visit) {
    for (Index e = 1; e < column.shape[0]; ++e) {
        const Index end = std::min<Index>(span[0] + column[e] + 1, span[2]);
        for (Index p = std::max<Index>(span[0] + column[e - 1] + 1, span[1]); p < end; ++p)
            visit(p, e);
    }
}

std::vector<double> check(In<Complex, 4> y, Index step, In<double, 1> onset,
                          In<std::int64_t, 2> elements, In<std::int64_t, 2> spans,
                          In<std::int64_t, 1> column) {
    require(step > 0, "step must be positive");
    require_shape("onset", onset, y.shape[0]);
    require_shape("column", column, elements.shape[1]);
    require_indices(elements, y.shape[2] * y.shape[3], "elements must be within y");
    check_spans(spans, elements.shape[0], y.shape[3]);
    return checked_columns(column);
}

void add_innovations(In<Complex, 4> y, Index step, In<double, 1> onset,
                     In<std::int64_t, 2> elements, In<std::int64_t, 2> spans,
                     In<std::int64_t, 1> column, In<float, 4> whitening, InOut<float, 3> sums,
                     InOut<double, 1> left_over) {
    const std::vector<double> columns = check(y, step, onset, elements, spans, column);
    const auto [grids, antennas, rows, positions] = y.shape;
    const auto [tiles, size] = elements.shape;
    require_shape("whitening", whitening, grids, size + 8, 2, 2 * size);
    require_shape("sums", sums, grids, 2, positions);
    require_shape("left", left_over, grids);
    const Unlocked unlocked;
    const Index count = (antennas + step - 1) / step;
    const Planes ramp(1, size), looks(count, size), white(count, 2 * size);
    const Matrix energy(1, 2 * size), later(2, size + 1);
    for (Index g = 0; g < grids; ++g) {
        turns(onset[g], columns.data(), size, ramp.re(0), ramp.im(0));
        const float* sizes = whitening(g, size, 0).data;
        for (Index t = 0; t < tiles; ++t) {
            for (Index a = 0; a < count; ++a)
                take_look(y(g, a * step).data, elements[t], ramp, 0, looks, a);
            multiply(left(looks), {const_cast<float*>(whitening[g].data), 2 * size}, white, count,
                     size, 2 * size);
            for (Index e = 0; e < 2 * size; e += LANES) {
                Floats total = {};
                for (Index a = 0; a < count; ++a) {
                    const Floats re = load(white.re(a) + e), im = load(white.im(a) + e);
                    total += re * re + im * im;
                }
                store(energy[0] + e, total);
            }
            for (Index e = size - 1; e >= 0; --e) {
                left_over[g] += energy[0][e];
                later[0][e] = later[0][e + 1] + (energy[0][e] - energy[0][size + e]);
                later[1][e] = later[1][e + 1] + (sizes[e] - sizes[size + e]);
            }
            float *surprise = sums(g, 0).data, *volume = sums(g, 1).data;
            each_place(spans[t], column, [&](Index p, Index e) {
                surprise[p] += later[0][e];
                volume[p] += later[1][e];
            });
        }
    }
}
KERNEL(add_innovations);

void add_crosses(In<Complex, 4> y, Index step, In<double, 1> onset, In<std::int64_t, 1> profile,
                 In<double, 1> snr, In<std::int64_t, 1> some, In<std::int64_t, 2> elements,
                 In<std::int64_t, 2> spans, In<std::int64_t, 1> column, In<float, 1> vectors,
                 In<std::int64_t, 1> ranks, In<float, 2> values, InOut<Complex, 2> crosses) {
    const std::vector<double> columns = check(y, step, onset, elements, spans, column);
    const auto [grids, antennas, rows, positions] = y.shape;
    const auto [tiles, size] = elements.shape;
    require_shape("profile", profile, grids);
    require_shape("snr", snr, grids);
    require_shape("ranks", ranks, values.shape[0]);
    require_shape("crosses", crosses, grids, positions);
    require_indices(some, grids, "some must be within the batch");
    require_indices(profile, values.shape[0], "profile must be within the bank");
    const Eigenvectors bank(vectors, ranks, size, values.shape[1]);
    const Unlocked unlocked;
    const Planes ramp(1, size), look(1, size), before(size, LANES), by_lane(size, LANES);
    const Matrix gains(1, values.shape[1]);
    std::vector<Complex> sums(size);
    for (Index i = 0; i < some.shape[0]; ++i) {
        const Index g = some[i];
        const Rows u = bank[profile[g]];
        turns(onset[g], columns.data(), size, ramp.re(0), ramp.im(0));
        std::fill_n(gains[0], gains.stride, 0.0F);
        for (Index k = 0; k < u.stride; ++k) {
            const auto raised = static_cast<float>(snr[g] * values(profile[g], k));
            gains[0][k] = raised / (1 + raised);
        }
        for (Index t = 0; t < tiles; ++t) {
            std::fill_n(by_lane.re(0), 2 * size * LANES, 0.0F);
            for (Index a = 0; a < antennas; a += step) {
                take_look(y(g, a).data, elements[t], ramp, 0, look, 0);
                for (Index k = 0; k < u.stride; k += LANES) {
                    Floats re = {}, im = {};
                    for (Index e = 0; e < size; ++e) {
                        store(before.re(e), re);
                        store(before.im(e), im);
                        const float* vector = u.data + 2 * e * u.stride + k;
                        re +=
                            look.re(0)[e] * load(vector) - look.im(0)[e] * load(vector + u.stride);
                        im +=
                            look.re(0)[e] * load(vector + u.stride) + look.im(0)[e] * load(vector);
                    }
                    const Floats gain = load(gains[0] + k);
                    for (Index e = 1; e < size; ++e) {
                        const Floats b = load(before.re(e)), c = load(before.im(e));
                        const Floats d = (re - b) * gain, f = (im - c) * gain;
                        store(by_lane.re(e), load(by_lane.re(e)) - b * d - c * f);
                        store(by_lane.im(e), load(by_lane.im(e)) - b * f + c * d);
                    }
                }
            }
            for (Index e = 1; e < size; ++e)
                sums[e] = {sum(load(by_lane.re(e))), sum(load(by_lane.im(e)))};
            Complex* out = crosses[g].data;
            each_place(spans[t], column, [&](Index p, Index e) { out[p] += sums[e]; });
        }
    }
}
KERNEL(add_crosses);

}  // namespace
}  // namespace beamscore
