// From y to positions, and on to delays. The twins are in method/grid/decorrelate.py and
// spectra.py.

#include "grid_fft.hpp"
#include "grid_priors.hpp"
#include "grid_seen.hpp"

namespace beamscore {
namespace {

using namespace simd;

template <class T>
auto normalised(In<std::complex<T>, 4> y, const Pattern& pattern) {
    const Index grids = y.shape[0], antennas = y.shape[1], rows = pattern.rows();
    const Index margin = pattern.margin, band = pattern.positions() - 2 * margin;
    require_shape("y", y, grids, antennas, rows, band);
    auto placed = empty<Complex>(grids, antennas, rows, pattern.positions());
    auto power = empty<double>(grids);
    {
        const Unlocked unlocked;
        for (Index g = 0; g < grids; ++g) {
            const T* from = reinterpret_cast<const T*>(y[g].data);
            std::array<double, 16> energies{};  // Single precision loses the squares of a faint y.
            const Index count = 2 * y[g].size(), whole = count / 16 * 16;
            for (Index i = 0; i < whole; i += 16) {
                for (Index j = 0; j < 16; ++j) energies[j] += double{from[i + j]} * from[i + j];
            }
            for (Index i = whole; i < count; ++i) energies[0] += double{from[i]} * from[i];
            const double energy = std::reduce(energies.begin(), energies.end());
            power[g] = energy / real(antennas) / real(pattern.elements) + TINY;
            const double scale = 1 / std::sqrt(power[g]);
            for (Index i = 0; i < antennas * rows; ++i, from += 2 * band) {
                float* to =
                    std::fill_n(parts(placed[g].data + i * pattern.positions()), 2 * margin, 0.0F);
                for (Index j = 0; j < 2 * band; ++j) to[j] = single(from[j] * scale);
                std::fill_n(to + 2 * band, 2 * margin, 0.0F);
            }
        }
    }
    return std::tuple{std::move(placed), std::move(power)};
}
KERNEL_IN_BOTH_PRECISIONS(normalised);

struct Weights {
    In<float, 2> amplitude;
    In<Complex, 3> matched;
    FIELDS(amplitude, matched)
};

Result<Complex, 5> to_delays(In<Complex, 5> h, In<Complex, 4> residual, const Weights& weights,
                             const Pattern& pattern, In<Int, 1> start, In<double, 1> noise) {
    const Index grids = h.shape[0], antennas = h.shape[1], ports = h.shape[2], rows = h.shape[3];
    const Index positions = pattern.positions(), delays = pattern.delays + 2 * HALO,
                n_fft = pattern.n_fft;
    require_shape("h", h, grids, antennas, ports, rows, positions);
    require_shape("residual", residual, grids, antennas, rows, positions);
    require_shape("amplitude", weights.amplitude, ports, rows);
    require_shape("matched", weights.matched, ports, rows, positions);
    require_lengths(grids, start, noise);
    require_bounded(start);
    RowFft::check(n_fft, positions);
    auto spectrum = empty<Complex>(grids, antennas, ports, rows, delays);
    const Unlocked unlocked;
    const std::vector<Complex> shares = paired_shares(pattern);
    std::vector<Complex> centring(delays);
    const Index each = ports * rows, all = antennas * each;
    for (Index g = 0; g < grids; ++g) {
        turns(-pattern.middle() / real(n_fft), real(start[g] - HALO), delays, centring.data());
        for (Complex& factor : centring) factor *= single(1 / std::sqrt(noise[g]));
        side_by_side((all + LANES - 1) / LANES, h[g].size(), [&](Index block, Index end, Index) {
            RowFft& fft = RowFft::of_length(n_fft);
            for (Index first = block * LANES; first < end * LANES; first += LANES) {
                const Index lanes = std::min(LANES, all - first);
                const Complex* mean = h[g].data + first * positions;
                std::array<const Complex*, LANES> left_over{}, matched{};
                std::array<float, LANES> amplitude{};
                for (Index lane = 0, i = first; lane < lanes; ++lane, ++i) {
                    left_over[lane] = residual(g, i / each, i % rows).data;
                    matched[lane] = weights.matched.data + i % each * positions;
                    amplitude[lane] = weights.amplitude.data[i % each];
                }
                fft.read(lanes, positions, [&](Index lane, auto at) {
                    return at(mean + lane * positions) * at(shares.data()) * amplitude[lane] +
                           times(at(left_over[lane]), at(matched[lane]));
                });
                fft.to_delays();
                const Index lowest = fft.wrapped(start[g] - HALO);
                RowFft::write(
                    lanes, delays, spectrum[g].data + first * delays, delays, [&](Index d) {
                        const Index at = lowest + d < n_fft ? lowest + d : lowest + d - n_fft;
                        const auto& point = fft.delay(at < n_fft ? at : at % n_fft);
                        return RowFft::times(point, centring[d].real(), centring[d].imag());
                    });
            }
        });
    }
    return spectrum;
}
KERNEL(to_delays);

}  // namespace
}  // namespace beamscore
