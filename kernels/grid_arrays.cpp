#include "grid_arrays.hpp"

#include "elementary.hpp"
#include "hermitian.hpp"
#include "turns.hpp"

namespace beamscore {
namespace {

using namespace simd;

CONSTANT(grid.denoise.arrays, PROBES);
CONSTANT(grid.denoise.arrays, LEAST_GAIN);

using Panel = std::array<Index, 3>;  // Its lengths, the slowest first.

// Unitary, with broadside in the middle, and turned by so many cycles from antenna to antenna.
void fill_dft(View<Complex, 2> dft, double cycles, bool centred = true) {
    const Index n = dft.shape[0], middle = centred ? n / 2 : 0;
    for (Index k = 0; k < n; ++k) turns(-real(k - middle) / real(n) - cycles, 0.0, n, dft[k].data);
    for (Complex& entry : dft) entry /= std::sqrt(single(n));
}

// The power of the probes [antennas, count] under a panel's DFT.
void fill_powers(const Planes& probes, Index count, const Panel& panel, const Matrix& power) {
    const Index n = panel[0] * panel[1] * panel[2];
    const std::array room{Planes(n, count), Planes(n, count)};
    const Planes* from = &probes;
    for (Index axis = 0, inner = n; axis < 3; ++axis) {
        const Index length = panel[axis];
        inner /= length;
        if (length == 1) continue;
        const Scratch<Complex, 2> dft(length, length);
        fill_dft(dft, 0, false);
        const Planes* to = &room[from == room.data() ? 1 : 0];
        for (Index block = 0; block < n; block += length * inner) {
            for (Index first = block; first < block + inner; ++first) {
                multiply(left(dft.data, length), {*from, first, inner}, {*to, first, inner}, length,
                         length, count);
            }
        }
        from = to;
    }
    for (Index i = 0; i < n; ++i) {
        for (Index j = 0; j < count; j += LANES) {
            const Floats re = load(from->re(i) + j), im = load(from->im(i) + j);
            store(power[i] + j, re * re + im * im);
        }
    }
}

std::vector<Panel> panels_of(Index n) {
    std::vector<Panel> panels{{1, n, 1}};
    for (const Index slowest : {1, 2}) {
        for (Index fastest = 2, rest = n / slowest; n % slowest == 0 && 2 * fastest <= rest;
             ++fastest) {
            if (rest % fastest == 0) panels.push_back({slowest, rest / fastest, fastest});
        }
    }
    return panels;
}

// The panel that makes the strongest snapshots sparsest, and its beams' mean power beyond the
// noise.
std::pair<Panel, std::vector<float>> sparsest(In<Complex, 2> z,
                                              const std::vector<float>& strength) {
    const Index n = z.shape[1], all = z.shape[0], most = static_cast<Index>(PROBES);
    const Index step = all > most ? 2 : 1, count = (std::min(all, 2 * most) + step - 1) / step;
    std::vector<Index> order(all);
    std::iota(order.begin(), order.end(), 0);
    std::partial_sort(order.begin(), order.begin() + std::min(all, 2 * most), order.end(),
                      [&](Index a, Index b) {
                          return strength[a] > strength[b] || (strength[a] == strength[b] && a < b);
                      });
    const Planes probes(n, count);
    for (Index j = 0; j < count; ++j) {
        for (Index a = 0; a < n; ++a) probes.set(a, j, z(order[j * step], a));
    }
    const Matrix power(n, count);
    std::vector<float> floors(count, 1), beams(n);
    Panel best{1, n, 1};
    double least = HUGE_VAL;
    for (const Panel& panel : panels_of(n)) {
        const bool line = panel[1] == n;
        fill_powers(probes, count, panel, power);
        for (Index i = 0; line && i < n; ++i) {
            for (Index j = 0; j < count; ++j) floors[j] += 0.02F * power[i][j] / single(n);
        }
        double cost = line ? -LEAST_GAIN : 0;
        for (Index i = 0; i < n; ++i) {
            float logarithms = 0;
            const float* own = power[i];
#pragma omp simd reduction(+ : logarithms)
            for (Index j = 0; j < count; ++j) logarithms += quick_log(own[j] + floors[j]);
            cost += logarithms / real(n * count);
        }
        if (!(cost < least)) continue;
        least = cost, best = panel;
        for (Index i = 0; i < n; ++i) {
            beams[i] = std::max(std::reduce(power[i], power[i] + count) / single(count) - 1, 1e-3F);
        }
    }
    return {best, beams};
}

// The antennas as [others, along the axis].
Scratch<Index, 2> numbering(In<Complex, 2> z, const std::vector<float>& strength) {
    const auto [panel, beams] = sparsest(z, strength);
    const Index n = z.shape[1], middle = panel[1], fastest = panel[2];
    std::array marginals{std::vector<double>(middle), std::vector<double>(fastest)};
    for (Index i = 0; i < n; ++i) {
        marginals[0][i / fastest % middle] += beams[i];
        marginals[1][i % fastest] += beams[i];
    }
    const auto extent = [](const std::vector<double>& own) {
        const double total = std::reduce(own.begin(), own.end());
        return total * total / std::inner_product(own.begin(), own.end(), own.begin(), 0.0) *
               real(std::ssize(own));
    };
    const bool along_middle = !(extent(marginals[0]) < extent(marginals[1]));
    const Index length = along_middle ? middle : fastest;
    Scratch<Index, 2> numbers(n / length, length);
    for (Index i = 0; i < n; ++i) {
        const Index other = i / (middle * fastest) * fastest + i % fastest;
        (along_middle ? numbers(other, i / fastest % middle) : numbers.data[i]) = i;
    }
    return numbers;
}

void fill_along(const Planes& covariance, In<Index, 2> numbers, View<Complex, 2> matrix) {
    const Index others = numbers.shape[0], length = numbers.shape[1];
    std::vector<Precise> by_lag(length);
    for (Index o = 0; o < others; ++o) {
        for (Index l = 0; l < length; ++l) {
            for (Index m = 0; m < l; ++m)
                by_lag[l - m] += covariance.at(numbers(o, l), numbers(o, m));
        }
    }
    Precise aligned = 0;
    for (Index lag = 1; lag < length; ++lag) aligned += by_lag[lag] * by_lag[length - lag];
    const Scratch<Complex, 2> dft(length, length);
    fill_dft(dft, std::arg(aligned) / (2 * std::numbers::pi) / real(length));

    Hermitian across(others);
    across.reduce([&](Index a, Index b) {
        Precise total = 0;
        for (Index l = 0; l < length; ++l) total += covariance.at(numbers(a, l), numbers(b, l));
        return total;
    });
    const Scratch<double, 1> values(others);
    const Scratch<Precise, 2> vectors(others, others);
    across.strongest(values, vectors);
    for (Index beam = 0; beam < others * length; ++beam) {
        const Complex* wave = dft[beam % length].data;
        for (Index o = 0; o < others; ++o) {
            const Complex factor(std::conj(vectors(beam / length, o)));
            for (Index l = 0; l < length; ++l) matrix(beam, numbers(o, l)) = factor * wave[l];
        }
    }
}

double diagonal_share(In<Complex, 2> matrix, const Planes& covariance, double noise) {
    const Index n = matrix.shape[0];
    const Planes product(n, n);
    multiply(left(matrix.data, n), covariance, product, n, n, n);
    double total = 0, squares = 0, whole = 0;
    for (Index i = 0; i < n; ++i) {
        const float *re = product.re(i), *im = product.im(i), *own = parts(matrix[i].data);
        float diagonal = 0;
#pragma omp simd reduction(+ : diagonal, whole)
        for (Index j = 0; j < n; ++j) {
            diagonal += re[j] * own[2 * j] + im[j] * own[2 * j + 1];
            whole += double{re[j]} * re[j] + double{im[j]} * im[j];
        }
        total += diagonal;
        squares += double{diagonal} * diagonal;
    }
    const double even = total * total / real(n), chance = real(n * n) * noise;
    whole -= even + 1.5 * chance;
    return whole > 0.5 * chance ? (squares - even) / whole : 1;
}

}  // namespace

Basis panel_basis(In<Complex, 2> snapshots, View<Complex, 2> matrix) {
    const Index count = snapshots.shape[0], n = snapshots.shape[1];
    if (n == 1) {
        matrix(0, 0) = 1;
        return {1, 1};
    }
    const Planes weighted(count, n), covariance(n, n);
    std::vector<float> excess(count);
    double noise = 0;
    for (Index i = 0; i < count; ++i) {
        weighted.read(i, snapshots[i].data, n);
        Floats energy = {};
        float* own = weighted.re(i);
        for (Index j = 0; j < 2 * weighted.stride; j += LANES)
            energy += load(own + j) * load(own + j);
        const float beyond = sum(energy) / single(n) - 1;
        excess[i] = beyond > 0.01F ? beyond : 0.01F;
        const float share = excess[i] / (1 + excess[i]), weight = std::sqrt(share);
        for (Index j = 0; j < weighted.stride; ++j)
            own[j] *= weight, own[weighted.stride + j] *= -weight;
        noise += share * share;
    }
    gram(weighted, count, n, covariance);
    const Scratch<Index, 2> numbers = numbering(snapshots, excess);
    fill_along(covariance, numbers, matrix);
    return {numbers.shape[1], diagonal_share(matrix, covariance, noise)};
}

void Rotation::turn(bool inverse, Index columns) const {
    const Index n = antennas.shape[0], count = streams.shape[0];
    const Strided across = left(antennas.data, n), among = left(streams.data, count);
    for (Index s = 0; s < count; ++s) {
        multiply(inverse ? across.transposed() : across, {values, s * n}, {between, s * n}, n, n,
                 columns, inverse);
    }
    for (Index a = 0; a < n; ++a) {
        multiply(inverse ? among : among.transposed(), {between, a, n}, {values, a, n}, count,
                 count, columns, !inverse);
    }
}

}  // namespace beamscore
