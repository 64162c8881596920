// Paths between the spectrum's delays, as in method/grid/denoise/taps.py.

#pragma once

#include "simd.hpp"

namespace beamscore {

// One grid's T. The rows that it reads and writes are whole vectors long.
class Taps {
public:
    static constexpr Index REACH = 3, COUNT = 2 * REACH + 1;

    // A row with zeros on either side, as products read beyond the ends.
    class Row {
    public:
        explicit Row(Index delays) : room(1, delays + 2 * MARGIN) {}
        [[nodiscard]] float* data() const { return room[0] + MARGIN; }

    private:
        static constexpr Index MARGIN = 2 * simd::LANES;
        simd::Matrix room;
    };

    // From its diagonals [COUNT, delays].
    explicit Taps(In<float, 2> diagonals);

    void gather(const Row& x, float* out) const { apply(by_path, x, out); }   // Tᵀ·x
    void spread(const Row& c, float* out) const { apply(by_delay, c, out); }  // T·c

private:
    static void apply(const simd::Matrix& diagonals, const Row& x, float* out);

    simd::Matrix by_path, by_delay;
};

}  // namespace beamscore
