// The modes over time that the weights of motion imply. The twin is in method/grid/time/motion.py.

#include "grid_motion.hpp"

#include "grid_priors.hpp"
#include "grid_seen.hpp"
#include "hermitian.hpp"

namespace beamscore::motion {

void Plan::check() const {
    require(count() > 1 && spreads() > 0 && ramps.shifts.size() > 1 && limits.number > 0,
            "there must be moments, spreads, shifts and delays");
    require(0 < modes && modes <= std::min(count(), table.unexplained.shape[1]),
            "modes must be within the tables");
    require_indices(moments.times, 2 * symbols(), "times must be within the symbols");
    require_shape("amplitude", moments.amplitude, ports(), count());
    require_shape("merging", moments.merging, ports(), count(), moments.merging.shape[2]);
    require_shape("allowed", limits.allowed, 2);
    require_shape("belief", ramps.belief, ramps.shifts.size());
    require_lengths(ports(), limits.chance, table.gap);
    require_shape("correlation", table.correlation, spreads(), 2 * symbols());
    require_shape("values", table.values, ports(), spreads(), count());
    require_shape("vectors", table.vectors, ports(), count(), spreads() * count());
    require_shape("unexplained", table.unexplained, ports(), table.unexplained.shape[1], spreads(),
                  symbols());
    require_shape("between", table.between, ports(), symbols());
    require_shape("too_fast", table.too_fast, ports(), spreads());
}

namespace {

CONSTANT(grid.time.motion, UNLIKELY);

struct Covariances {
    Scratch<Precise, 2> moments, cross, free;
};

// The correlation by lag under each factor, with the weights that `motion._decided` gives.
Scratch<double, 2> mixed_correlations(In<double, 2> weights, const Plan& plan) {
    const Index spreads = plan.spreads(), lags = 2 * plan.symbols();
    Scratch<double, 2> mixed(plan.kinds(), lags);
    double smooth = 0;
    for (Index k = 0; k < plan.kinds(); ++k) {
        for (Index s = 0; s < spreads; ++s) {
            double weight = weights(k, s), *to = mixed[k].data;
            if (k < 2) smooth += weight *= weight * (s == spreads - 1 ? UNLIKELY : 1.0);
            for (Index l = 0; l < lags; ++l) to[l] += weight * plan.table.correlation(s, l);
        }
    }
    for (Index l = 0; l < 2 * lags; ++l) mixed.data[l] /= smooth;
    return mixed;
}

Covariances covariances(In<double, 2> weights, const Factors& factors, Index port,
                        const Plan& plan) {
    const Index moments = plan.count(), symbols = plan.symbols();
    const In<Int, 1> times = plan.moments.times;
    const In<double, 1> size = plan.moments.amplitude[port];
    const Scratch<double, 2> mixed = mixed_correlations(weights, plan);
    Covariances found{Scratch<Precise, 2>(moments, moments), Scratch<Precise, 2>(symbols, moments),
                      Scratch<Precise, 2>(moments, moments)};
    std::vector<Precise> by_lag(2 * symbols), unit(moments);
    const Precise step = std::polar(1.0, std::numbers::pi * factors.shift);
    Precise turned = 1;
    for (Index l = 0; l < 2 * symbols; ++l, turned *= step)
        by_lag[l] = mixed(0, l) + mixed(1, l) * turned;
    const auto with = [&](Index time, Index m) {
        const Precise value = by_lag[std::abs(time - times[m])] * size[m];
        return time < times[m] ? std::conj(value) : value;
    };
    for (Index m = 0; m < moments; ++m) {
        for (Index n = 0; n < moments; ++n) found.moments(n, m) = size[n] * with(times[n], m);
        for (Index s = 0; s < symbols; ++s) found.cross(s, m) = with(2 * s, m);
    }
    for (Index k = 2; k < plan.kinds(); ++k) {
        double norm = 1e-40;
        for (Index m = 0; m < moments; ++m)
            norm += std::norm(unit[m] = Precise(factors.values(k, m)) * size[m]);
        for (Index n = 0; n < moments; ++n) {
            for (Index m = 0; m < moments; ++m) {
                found.free(n, m) +=
                    mixed(k, std::abs(times[n] - times[m])) / norm * unit[n] * std::conj(unit[m]);
            }
        }
    }
    return found;
}

void add_row(Precise factor, In<Precise, 1> from, View<Precise, 1> to) {
    for (Index j = 0; j < to.size(); ++j) to[j] += factor * from[j];
}

// The free factors get their `share`. Between the moments they are followed as smooth motion is.
void add_free(const Covariances& found, double share, double ridge) {
    const Index moments = found.free.shape[0];
    const Scratch<Precise, 2> left(moments, moments), right(moments, moments), before(1, moments);
    std::ranges::copy(found.moments, left.data);
    std::ranges::copy(found.free, right.data);
    for (Index i = 0; i < moments; ++i) left(i, i) += ridge;
    for (Index i = 0; i < moments; ++i) {  // Gauss and Jordan's method. The matrix is positive.
        for (Index row = 0; row < moments; ++row) {
            if (row == i) continue;
            const Precise factor = -left(row, i) / left(i, i).real();
            add_row(factor, left[i], left[row]);
            add_row(factor, right[i], right[row]);
        }
    }
    for (Index s = 0; s < found.cross.shape[0]; ++s) {
        std::ranges::copy(found.cross[s], before.data);
        for (Precise& entry : found.cross[s]) entry *= 1 - share;
        for (Index i = 0; i < moments; ++i)
            add_row(before(0, i) / left(i, i).real(), right[i], found.cross[s]);
    }
    for (Index i = 0; i < moments * moments; ++i) {
        found.moments.data[i] = (1 - share) * found.moments.data[i] + found.free.data[i];
    }
}

double free_share(In<double, 2> weights) {
    const double share = std::reduce(weights.data + 2 * weights.shape[1], weights.end());
    return share < UNLIKELY ? 0 : share;
}

// The last three fields of `Motion`.
void fill_doubts(In<double, 2> weights, const Factors& factors, const Tables& table,
                 const MotionOf<Result>& found, Index g, Index t) {
    const View<double, 1> left = found.unexplained(g, t);
    const double apart = table.gap[t] > 1 ? 1 : 0, loose = free_share(weights);
    double turned = 0;
    for (Index s = 0; s < weights.shape[1]; ++s) {
        const double weight = weights(0, s) + weights(1, s);
        const float* some = table.unexplained(t, found.kept[g] - 1, s).data;
        const float* all = table.unexplained(t, table.unexplained.shape[1] - 1, s).data;
        for (Index n = 0; n < left.size(); ++n)
            left[n] += weight * ((1 - loose) * some[n] + loose * all[n]);
        turned += weights(1, s);
        found.aliased(g, t) += table.too_fast(t, s) ? weight * apart : 0;
    }
    const double other = offset(1 / table.gap[t] - std::abs(factors.shift));
    const double mistaken = turned * other / (other + offset(factors.shift)) * apart;
    for (Index n = 0; n < left.size(); ++n) {
        const double sum = left[n] * left[n] + 4 * mistaken * mistaken * table.between(t, n) +
                           turned / factors.sharpness * table.beyond[n];
        left[n] = std::min(sum, 1.5) + loose * factors.blur;
    }
    found.aliased(g, t) += mistaken;
    found.offset(g, t) = turned * factors.shift;
}

void fill_motion(In<Complex, 4> spectrum, Index start, const Plan& plan,
                 const MotionOf<Result>& found, Index g) {
    const Index ports = plan.ports(), moments = plan.count();
    const Scratch<double, 3> weights(ports, plan.kinds(), plan.spreads());
    std::vector<Factors> factors;
    std::vector<double> peaks;
    for (Index t = 0; t < ports; ++t) {
        const Looks looks = strongest_looks(spectrum, start, t, plan);
        factors.push_back(fit_factors(looks.covariance, t, plan));
        fill_likelihoods(looks, factors.back(), t, plan, weights[t]);
        peaks.push_back(std::ranges::max(looks.power) * std::sqrt(real(spectrum.shape[0])));
    }
    weigh(weights, plan.belief);

    const Scratch<Precise, 3> vectors(ports, plan.modes, moments);
    std::vector<Scratch<Precise, 2>> crosses;
    Hermitian matrix(moments);
    found.kept[g] = 1;
    for (Index t = 0; t < ports; ++t) {
        Covariances own = covariances(weights[t], factors[t], t, plan);
        if (const double share = free_share(weights[t]); share > 0)
            add_free(own, share, UNLIKELY / peaks[t]);
        matrix.reduce(In<Precise, 2>(own.moments));
        matrix.strongest(found.shares(g, t), vectors[t]);
        for (Index m = 0; m < plan.modes; ++m) {
            double& share = found.shares(g, t, m);
            share = std::max(share, 0.0);
            if (share * peaks[t] > plan.faintest)
                found.kept[g] = std::max<Int>(found.kept[g], m + 1);
        }
        crosses.push_back(std::move(own.cross));
    }
    for (Index t = 0; t < ports; ++t) {
        for (Index m = 0; m < found.kept[g]; ++m) {
            const View<Complex, 1> mode = found.modes(g, t, m);
            for (Index i = 0; i < moments; ++i) {
                const Precise entry = vectors(t, m, i),
                              gain = entry / (found.shares(g, t, m) + 1e-9);
                for (Index r = 0; r < mode.size(); ++r)
                    mode[r] += Complex(std::conj(entry)) * plan.moments.merging(t, i, r);
                for (Index s = 0; s < plan.symbols(); ++s)
                    found.weights(g, t, s, m) += crosses[t](s, i) * gain;
            }
        }
        fill_doubts(weights[t], factors[t], plan.table, found, g, t);
    }
}

MotionOf<Result> motion_of(In<Complex, 5> spectrum, In<Int, 1> start, const Plan& plan) {
    const Index grids = start.size(), ports = plan.ports(), rows = plan.moments.merging.shape[2];
    require_shape("spectrum", spectrum, grids, spectrum.shape[1], ports, rows, spectrum.shape[4]);
    require(plan.limits.number <= (spectrum.shape[4] + 1) / 2 - HALO,
            "number must be within the delays");
    MotionOf<Result> found{empty<Int>(grids),
                           zeros<Complex>(grids, ports, plan.modes, rows),
                           empty<double>(grids, ports, plan.modes),
                           zeros<Precise>(grids, ports, plan.symbols(), plan.modes),
                           zeros<double>(grids, ports, plan.symbols()),
                           zeros<double>(grids, ports),
                           empty<double>(grids, ports)};
    const Unlocked unlocked;
    for (Index g = 0; g < grids; ++g) fill_motion(spectrum[g], start[g], plan, found, g);
    return found;
}
KERNEL(motion_of);

}  // namespace
}  // namespace beamscore::motion
