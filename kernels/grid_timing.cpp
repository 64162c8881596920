// The belief in each onset. The twins are in method/grid/explain/timing.py.

#include "grid_priors.hpp"
#include "simd.hpp"

namespace beamscore {
namespace {

Result<double, 2> timed_belief(In<double, 2> timings, In<double, 1> centre, In<double, 1> blur,
                               double prefix) {
    const Index grids = centre.shape[0], count = timings.shape[1];
    require(count > 1, "there must be two timings");
    require_shape("timings", timings, 6, count);
    require_shape("blur", blur, grids);
    auto beliefs = empty<double>(grids, count);
    const Unlocked unlocked;
    const double *onset = timings[0].data, *head = timings[1].data, *cells = timings[4].data;
    const double* in_profile = timings[5].data;
    for (Index g = 0; g < grids; ++g) {
        double* belief = beliefs[g].data;
        const double middle = centre[g], wide = 2.5 * blur[g];
        float total = 0;
#pragma omp simd reduction(+ : total)
        for (Index t = 0; t < count - 1; ++t) {
            const double cell = cells[t] * (wide > head[t] ? wide / head[t] : 1);
            const float own = log_timing(static_cast<float>(middle + onset[t]),
                                         static_cast<float>(head[t]), static_cast<float>(prefix)) +
                              quick_log(static_cast<float>(cell)) +
                              static_cast<float>(in_profile[t]);
            belief[t] = own;
            total += quick_exp(own);
        }
        const double logarithm = std::log(total);
        for (Index t = 0; t < count - 1; ++t) belief[t] -= logarithm;
        belief[count - 1] = in_profile[count - 1];
    }
    return beliefs;
}
KERNEL(timed_belief);

Result<bool, 2> outside(In<double, 2> timings, In<double, 2> limits) {
    const Index grids = limits.shape[0], count = timings.shape[1];
    require_shape("timings", timings, 6, count);
    require_shape("limits", limits, grids, 3);
    auto barred = zeros<bool>(grids, count);
    const Unlocked unlocked;
    for (Index g = 0; g < grids; ++g) {
        bool all = true;
        for (Index t = 0; t < count - 1; ++t) {
            const double begin = timings(0, t) - timings(3, t), end = begin + timings(2, t);
            barred(g, t) = begin < limits(g, 0) || end < limits(g, 1) || end > limits(g, 2);
            all = all && barred(g, t);
        }
        if (all) std::fill_n(barred[g].data, count, false);
    }
    return barred;
}
KERNEL(outside);

}  // namespace
}  // namespace beamscore
