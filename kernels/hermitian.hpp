// The eigenvalues and eigenvectors of small Hermitian matrices.

#pragma once

#include "records.hpp"

namespace beamscore {

class Hermitian {
public:
    explicit Hermitian(Index size) : n(size), room(size * (3 * size + 10)) {}

    // Takes the matrix, as entry(row, column). Householder's reflections make it tridiagonal.
    void reduce(auto entry) {
        for (Index i = 0; i < n; ++i) {
            for (Index j = 0; j < n; ++j) {
                const Precise value = entry(i, j);
                real_part(i)[j] = value.real();
                imaginary_part(i)[j] = value.imag();
            }
        }
        reflect_all();
    }

    // Then either all the eigenvalues, rising,
    void bisect(double* values);
    // or the largest, falling, with their eigenvectors as rows. `ndarrays.strongest` is the twin.
    void strongest(View<double, 1> values, View<Precise, 2> vectors);

private:
    // Rows of `room`. The three matrices follow them.
    enum Row : std::uint8_t {
        DIAGONAL,
        BESIDE,
        GAIN,
        OFF_RE,
        OFF_IM,
        V_RE,
        V_IM,
        W_RE,
        W_IM,
        ROWS
    };
    double* row(Index i) { return room.data() + i * n; }
    double* real_part(Index i) { return row(ROWS + i); }
    double* imaginary_part(Index i) { return row(ROWS + n + i); }
    double* rotated(Index i) { return row(ROWS + 2 * n + i); }

    void reflect_all();
    void reflect(Index m, double square);
    void diagonalise();
    void turn_back(const double* tridiagonals, View<Precise, 1> vector);

    Index n;
    std::vector<double> room;
};

}  // namespace beamscore
