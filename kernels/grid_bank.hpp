// The eigenvectors of one kind of tile, as method/grid/explain/bank.py packs them.

#pragma once

#include <vector>

#include "products.hpp"

namespace beamscore {

// Each entry's conjugated eigenvectors are [elements, 2, rank], one entry after another. Lanes that
// are read past a rank hold the next numbers, and the array ends with `SLACK` more.
class Eigenvectors {
public:
    static constexpr Index SLACK = 16;

    Eigenvectors(In<float, 1> packed, In<std::int64_t, 1> each_rank, Index elements, Index widest)
        : vectors(packed.data), ranks(each_rank) {
        require(elements > 0, "a tile must have elements");
        require_indices(ranks, widest + 1, "ranks must be within the eigenvalues");
        Index start = 0;
        for (Index i = 0; i < ranks.shape[0]; start += 2 * elements * ranks[i++]) {
            starts.push_back(start);
        }
        require_shape("vectors", packed, start + SLACK);
    }

    // The stride of its rows is the rank.
    simd::Rows operator[](Index entry) const {
        return {const_cast<float*>(vectors) + starts[entry], ranks[entry]};
    }

private:
    const float* vectors;
    In<std::int64_t, 1> ranks;
    std::vector<Index> starts;
};

// The columns of a tile's elements, which must rise from zero.
inline std::vector<double> checked_columns(In<std::int64_t, 1> column) {
    const Index count = column.shape[0];
    require(count > 0 && column[0] == 0 && std::is_sorted(column.data, column.data + count) &&
                column[count - 1] < (1 << 16),
            "column must rise from zero");
    return {column.data, column.data + count};
}

// Requires that the positions which each tile speaks for exist.
inline void check_spans(In<std::int64_t, 2> spans, Index tiles, Index positions) {
    require_shape("spans", spans, tiles, 4);
    require_indices(spans, std::max<Index>(positions, 64) + 1, "spans must be within the band");
    for (Index t = 0; t < tiles; ++t) {
        require(spans(t, 1) <= spans(t, 2) && spans(t, 2) <= positions, "a span must be in order");
    }
}

// One row of `looks` from the elements of y, each times a ramp.
inline void take_look(const Complex* y, In<std::int64_t, 1> elements, const simd::Planes& ramps,
                      Index ramp, const simd::Planes& looks, Index row) {
    for (Index e = 0; e < elements.shape[0]; ++e) {
        looks.set(row, e, y[elements.data[e]] * ramps.at(ramp, e));
    }
}

}  // namespace beamscore
