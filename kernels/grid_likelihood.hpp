// The explanations' likelihoods and weights, as in method/grid/explain/likelihood.py.

#pragma once

#include "grid_layout.hpp"

namespace beamscore {

template <template <class, int> class Array>
struct LooksOf {
    Array<Complex, 3> y, covariance;
    Array<double, 1> energy;
    FIELDS(y, covariance, energy)
    NAMED(grid.explain.looks, Looks)
};
using Looks = std::vector<LooksOf<In>>;

template <template <class, int> class Array>
struct OverviewOf {
    std::vector<LooksOf<Array>> looks;
    Array<double, 1> centre, blur;
    Array<double, 2> quiet, gap;
    Array<double, 1> contested;
    Array<bool, 1> crowded;
    Array<double, 1> spread;
    FIELDS(looks, centre, blur, quiet, gap, contested, crowded, spread)
    NAMED(grid.explain.overview, Overview)
};

struct Tried {
    std::vector<In<Int, 1>> columns;
    std::vector<Bank> banks;
    std::vector<Index> numbers;
    In<Int, 1> entry;
    In<double, 1> onsets;
    Index samples;
    double share, over_all_noise;
    FIELDS(columns, banks, numbers, entry, onsets, samples, share, over_all_noise)

    [[nodiscard]] Index timings() const { return entry.shape[0]; }
    void check() const;
    void check_against(const Looks& looks, Index grids) const;
    void check_table(const char* name, const auto& by_timing_and_snr) const;
};

Index count_of_snrs();

void Tried::check_table(const char* name, const auto& by_timing_and_snr) const {
    require_shape(name, by_timing_and_snr, timings(), count_of_snrs());
}

struct Weights {
    std::vector<double> by_timing;
    double evidence = 0, smooth = 0;
    std::vector<Index> drawn;
    Index outline = 0;
};

// Of one grid.
class Fit {
public:
    Fit(const Looks& looks, Index grid, double centre, const Tried& explanations);

    // `belief` is by timing, and so is `barred`. Either may be empty.
    [[nodiscard]] Weights weigh(In<double, 2> prior, const std::vector<double>& belief,
                                const std::vector<char>& barred, double noise, Index draws) const;

    const Tried& tried;
    std::vector<simd::Matrix> energies;  // For each kind: [timings, rank].
    double total;
    simd::Matrix left;  // [timings, snrs]
};

}  // namespace beamscore
