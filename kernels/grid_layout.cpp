#include "grid_layout.hpp"

namespace beamscore {

void Pattern::check() const {
    require(pilots.size() > 0 && reach.size() == 2, "a pattern must have pilots and a reach");
    require_shape("shares", shares, positions());
    require_shape("energy", energy, ports(), rows());
    require_shape("port_energy", port_energy, ports());
    require(bounded(n_fft) && bounded(origin) && bounded(margin) && margin >= 0,
            "a pattern must be within a grid");
    require(0 < delays && delays <= n_fft && 0 <= reach[0] && reach[0] <= n_fft &&
                positions() <= reach[1] && reach[1] <= n_fft,
            "the window and the reach must be within n_fft");
}

void check_columns(In<Int, 1> column) {
    const Index count = column.shape[0];
    require(count > 0 && column[0] == 0 && std::is_sorted(column.begin(), column.end()) &&
                column[count - 1] < (1 << 12),
            "column must rise from zero");
}

void Tiles::check() const {
    require(count() > 0, "there must be tiles");
    check_columns(kind.column);
    require_shape("column", kind.column, size());
    require_shape("row", kind.row, size());
    require_shape("sent", kind.sent, kind.sent.shape[0], size());
    require_shape("spans", spans, count(), 4);
    require_shape("ports", ports, count(), ports.shape[1]);
    require_shape("rows", rows, count(), rows.shape[1]);
    require_shape("mixing", mixing, count(), ports.shape[1], kind.sent.shape[0]);
    require_indices(kind.row, rows.shape[1], "row must be within the tile");
    require_indices(spans, LARGEST, "spans must be within a grid");
}

void Tiles::check_within(Index all_rows, Index positions) const {
    require_indices(elements, all_rows * positions, "elements must be within y");
    require_indices(rows, all_rows, "rows must be within y");
    for (Index t = 0; t < count(); ++t) {
        require(spans(t, 1) <= spans(t, 2) && spans(t, 2) <= positions, "a span must be in order");
    }
}

void Tiling::check() const {
    require_shape("inside", inside, at.shape[1]);
    require_indices(elements, at.size(), "elements must be within y");
}

void Bank::check() {
    require_shape("ranks", ranks, entries());
    require_indices(ranks, widest() + 1, "ranks must be within the eigenvalues");
    const Index all = std::reduce(ranks.begin(), ranks.end());
    elements = all ? (vectors.shape[0] - SLACK) / (2 * all) : 0;
    require(elements > 0, "a bank must have vectors");
    require_shape("vectors", vectors, 2 * all * elements + SLACK);
    starts.resize(entries());
    for (Index i = 1; i < entries(); ++i) starts[i] = starts[i - 1] + 2 * elements * ranks[i - 1];
}

void Filter::check() {
    low = high = tiles.spans(0, 1) - tiles.spans(0, 0);
    for (Index t = 0; t < tiles.count(); ++t) {
        low = std::min<Index>(low, tiles.spans(t, 1) - tiles.spans(t, 0));
        high = std::max<Index>(high, tiles.spans(t, 2) - tiles.spans(t, 0));
    }
    const Index lags = high - low + tiles.kind.column[tiles.size() - 1] + Bank::SLACK;
    require(bank.elements == tiles.size(), "the bank must be of these tiles");
    require_shape("by_lag", by_lag, bank.entries(), 2, lags);
    require_shape("over_time", over_time, tiles.rows.shape[1], tiles.rows.shape[1]);
}

}  // namespace beamscore
