// The steps of method/grid/time/, each for one port of one grid.

#pragma once

#include "grid_layout.hpp"

namespace beamscore::motion {

struct Moments {
    In<Int, 1> times;
    In<double, 2> amplitude;
    In<float, 3> merging;
    FIELDS(times, amplitude, merging)
};

struct Limits {
    Index number;
    In<double, 1> chance, allowed;
    FIELDS(number, chance, allowed)
};

struct Ramps {
    In<double, 1> shifts, belief;
    FIELDS(shifts, belief)
};

struct Tables {
    In<double, 2> correlation;
    In<float, 3> values, vectors;
    In<float, 4> unexplained;
    In<double, 1> gap;
    In<double, 2> between;
    In<double, 1> beyond;
    In<bool, 2> too_fast;
    FIELDS(correlation, values, vectors, unexplained, gap, between, beyond, too_fast)
};

struct Plan {
    Moments moments;
    Limits limits;
    Ramps ramps;
    Tables table;
    In<double, 2> belief;
    Index modes;
    double faintest;
    FIELDS(moments, limits, ramps, table, belief, modes, faintest)

    [[nodiscard]] Index ports() const { return belief.shape[0]; }
    [[nodiscard]] Index spreads() const { return belief.shape[1]; }
    [[nodiscard]] Index count() const { return moments.times.size(); }
    [[nodiscard]] Index kinds() const { return count() > 2 ? 4 : 2; }  // Of factors.
    [[nodiscard]] Index symbols() const { return table.beyond.size(); }
    void check() const;
};

struct Looks {
    Scratch<Complex, 3> z;  // [delays, antennas, moments]
    std::vector<float> power;
    Scratch<Precise, 2> covariance;
};

struct Factors {
    Scratch<Complex, 2> values;
    std::array<double, 4> belief{};
    double blur = 0, shift = 0, sharpness = 0;
};

Looks strongest_looks(In<Complex, 4> spectrum, Index start, Index port, const Plan& plan);

Factors fit_factors(In<Precise, 2> covariance, Index port, const Plan& plan);

// To [factors, spreads], with the belief in each factor.
void fill_likelihoods(const Looks& looks, const Factors& factors, Index port, const Plan& plan,
                      View<double, 2> odds);

// Those of all the ports become their weights.
void weigh(View<double, 3> odds, In<double, 2> in_spreads);

}  // namespace beamscore::motion
