#include "grid_taps.hpp"

namespace beamscore {
namespace {

Result<float, 3> taps_of(In<float, 2> polynomials, In<float, 2> shift, In<std::int64_t, 2> delays) {
    const auto [grids, count] = shift.shape;
    require_shape("polynomials", polynomials, polynomials.shape[0], TAPS);
    require_shape("delays", delays, grids, count);
    auto taps = zeros<float>(grids, TAPS, count);
    const Unlocked unlocked;
    for (Index g = 0; g < grids; ++g) {
        const float* at = shift[g].data;
        for (Index m = -REACH; m <= REACH; ++m) {
            float* tap = taps(g, m + REACH).data;
            for (Index power = polynomials.shape[0] - 1; power >= 0; --power) {
                const float coefficient = polynomials(power, m + REACH);
                for (Index i = 0; i < count; ++i) tap[i] = tap[i] * at[i] + coefficient;
            }
            for (Index i = 0; i < count; ++i) {
                if (i + m < 0 || i + m >= count || delays(g, i + m) - delays(g, i) != m) tap[i] = 0;
            }
        }
    }
    return taps;
}
KERNEL(taps_of);

Result<Complex, 3> by_rows(In<float, 3> taps, In<Complex, 3> given, auto apply) {
    const auto [grids, rows, count] = given.shape;
    require_shape("taps", taps, grids, TAPS, count);
    auto out = empty<Complex>(grids, rows, count);
    const Unlocked unlocked;
    const simd::Planes both(2, count);
    for (Index g = 0; g < grids; ++g) {
        for (Index r = 0; r < rows; ++r) {
            both.read(0, given(g, r).data, count);
            apply(taps[g], both.re(0), both.re(1));
            apply(taps[g], both.im(0), both.im(1));
            both.write(1, out(g, r).data, count);
        }
    }
    return out;
}

auto gather_paths(In<float, 3> taps, In<Complex, 3> x) { return by_rows(taps, x, gather_taps); }
KERNEL(gather_paths);

auto spread(In<float, 3> taps, In<Complex, 3> amounts) {
    return by_rows(taps, amounts, spread_taps);
}
KERNEL(spread);

}  // namespace
}  // namespace beamscore
