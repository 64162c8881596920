// Between positions and delays. The twins are in method/grid/spectra.py.

#include "grid_fft.hpp"

namespace beamscore {
namespace {

using namespace simd;

void check_antennas(Index first, Index end, Index antennas) {
    require(0 <= first && first <= end && end <= antennas, "the antennas must be within the array");
}

// One point to the same place in each of `count` rows that are `stride` apart.
void write_lanes(const RowFft::Point& point, Index count, Index stride, Complex* to) {
    if (count == LANES) {
#pragma GCC unroll 16
        for (Index lane = 0; lane < LANES; ++lane)
            to[lane * stride] = {point.re[lane], point.im[lane]};
    } else {
        for (Index lane = 0; lane < count; ++lane)
            to[lane * stride] = {point.re[lane], point.im[lane]};
    }
}

void write_delays(In<Complex, 5> h, In<Complex, 4> residual, In<float, 3> filled,
                  In<Complex, 3> matched, In<std::int64_t, 1> start, In<double, 1> scale,
                  Index n_fft, Index first_antenna, Index end_antenna, InOut<Complex, 5> spectrum) {
    const auto [grids, antennas, ports, rows, positions] = h.shape;
    const Index delays = spectrum.shape[4], each = ports * rows;
    require_shape("residual", residual, grids, antennas, rows, positions);
    require_shape("filled", filled, ports, rows, positions);
    require_shape("matched", matched, ports, rows, positions);
    require_shape("start", start, grids);
    require_shape("scale", scale, grids);
    require_shape("spectrum", spectrum, grids, antennas, ports, rows, delays);
    check_antennas(first_antenna, end_antenna, antennas);
    RowFft::check(n_fft, positions);
    const Unlocked unlocked;
    RowFft& fft = RowFft::of_length(n_fft);
    const Planes band(LANES, positions), centring(1, delays);
    const double rate = -static_cast<double>(positions - 1) / 2 / static_cast<double>(n_fft);
    for (Index g = 0; g < grids; ++g) {
        turns(rate, static_cast<double>(start[g]), delays, centring.re(0), centring.im(0));
        for (Index first = first_antenna * each; first < end_antenna * each; first += LANES) {
            const Index count = std::min(LANES, end_antenna * each - first);
            for (Index lane = 0, i = first; lane < count; ++lane, ++i) {
                const float* mean = parts(h[g].data + i * positions);
                const float* a = parts(residual(g, i / each, i % rows).data);
                const float* b = parts(matched.data + i % each * positions);
                const float* weight = filled.data + i % each * positions;
                float *re = band.re(lane), *im = band.im(lane);
#pragma omp simd
                for (Index p = 0; p < positions; ++p) {
                    re[p] =
                        mean[2 * p] * weight[p] + a[2 * p] * b[2 * p] - a[2 * p + 1] * b[2 * p + 1];
                    im[p] = mean[2 * p + 1] * weight[p] + a[2 * p] * b[2 * p + 1] +
                            a[2 * p + 1] * b[2 * p];
                }
            }
            fft.read(band, positions);
            fft.to_delays();
            Complex* out = spectrum[g].data + first * delays;
            for (Index d = 0, at = fft.wrapped(start[g]); d < delays;
                 ++d, at = at + 1 < n_fft ? at + 1 : 0) {
                const Complex factor = centring.at(0, d) * static_cast<float>(scale[g]);
                write_lanes(RowFft::times(fft.delay(at), factor.real(), factor.imag()), count,
                            delays, out + d);
            }
        }
    }
}
KERNEL(write_delays);

void write_positions(In<Complex, 4> x, In<std::int64_t, 2> delays, Index n_fft, Index positions,
                     Index before, Index first_antenna, Index end_antenna,
                     InOut<Complex, 4> responses) {
    const auto [grids, antennas, streams, count] = x.shape;
    const Index length = responses.shape[3];
    require_shape("delays", delays, grids, count);
    require_shape("responses", responses, grids, antennas, streams, length);
    require(0 <= before && before <= std::min(length, n_fft),
            "before must be within the responses");
    check_antennas(first_antenna, end_antenna, antennas);
    RowFft::check(n_fft, length - before);
    const Unlocked unlocked;
    RowFft& fft = RowFft::of_length(n_fft);
    std::vector<Complex> centring(count);
    std::vector<Index> places(count);
    const double rate = static_cast<double>(positions - 1) / 2 / static_cast<double>(n_fft);
    for (Index g = 0; g < grids; ++g) {
        for (Index d = 0; d < count; ++d) {
            centring[d] = turn(rate * static_cast<double>(delays(g, d)));
            places[d] = fft.wrapped(delays(g, d));
        }
        for (Index first = first_antenna * streams; first < end_antenna * streams; first += LANES) {
            const Index lanes = std::min(LANES, end_antenna * streams - first);
            fft.clear_from(0);
            for (Index lane = 0; lane < lanes; ++lane) {
                const Complex* own = x[g].data + (first + lane) * count;
                for (Index d = 0; d < count; ++d) {
                    const Complex value = own[d] * centring[d];
                    fft.delay(places[d]).re[lane] += value.real();
                    fft.delay(places[d]).im[lane] += value.imag();
                }
            }
            fft.to_positions();
            Complex* out = responses[g].data + first * length;
            for (Index p = 0; p < length; ++p) {
                write_lanes(fft.position(p < length - before ? p : p - length + n_fft), lanes,
                            length, out + p);
            }
        }
    }
}
KERNEL(write_positions);

}  // namespace
}  // namespace beamscore
