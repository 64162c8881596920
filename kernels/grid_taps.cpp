#include "grid_taps.hpp"

namespace beamscore {

using namespace simd;

Taps::Taps(In<float, 2> diagonals)
    : by_path(COUNT, diagonals.shape[1]), by_delay(COUNT, diagonals.shape[1]) {
    for (Index m = -REACH; m <= REACH; ++m) {
        const Index end = diagonals.shape[1] - std::max<Index>(m, 0);
        for (Index i = std::max<Index>(-m, 0); i < end; ++i) {
            by_path[REACH + m][i] = by_delay[REACH - m][i + m] = diagonals(REACH + m, i);
        }
    }
}

void Taps::apply(const Matrix& diagonals, const Row& x, float* out) {
    const float *taps = diagonals[0], *from = x.data() - REACH;
    for (Index i = 0, stride = diagonals.stride; i < stride; i += LANES) {
        Floats total = {};
#pragma GCC unroll 8
        for (Index m = 0; m < COUNT; ++m) total += load(taps + m * stride + i) * load(from + m + i);
        store(out + i, total);
    }
}

namespace {

Result<Complex, 3> by_rows(In<float, 3> taps, In<Complex, 3> given, auto apply) {
    const auto [grids, rows, count] = given.shape;
    require_shape("taps", taps, grids, Taps::COUNT, count);
    auto out = empty<Complex>(grids, rows, count);
    const Unlocked unlocked;
    const Taps::Row re(count), im(count);
    const Planes both(1, count);
    for (Index g = 0; g < grids; ++g) {
        const Taps own(taps[g]);
        for (Index r = 0; r < rows; ++r) {
            split(given(g, r).data, count, re.data(), im.data());
            (own.*apply)(re, both.re(0));
            (own.*apply)(im, both.im(0));
            both.write(0, out(g, r).data, count);
        }
    }
    return out;
}

auto gather_paths(In<float, 3> taps, In<Complex, 3> x) { return by_rows(taps, x, &Taps::gather); }
KERNEL(gather_paths);

auto spread(In<float, 3> taps, In<Complex, 3> amounts) {
    return by_rows(taps, amounts, &Taps::spread);
}
KERNEL(spread);

}  // namespace
}  // namespace beamscore
