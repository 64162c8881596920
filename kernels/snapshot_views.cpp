// What surrounds the default network's convolutions. The twins are in
// method/kernels/snapshot_views.py.

#include <algorithm>
#include <vector>

#include "elementary.hpp"
#include "records.hpp"

namespace beamscore {
namespace {

constexpr Index n_views = 3, n_features = 8, tall = 5, wide = 3;

Index padded(Index n) { return (n + 3) / 4 * 4; }

// One part of u, as it is and under each window. `framed` has a border of zeros.
void make_views(In<float, 2> x, float gain, In<float, 3> windows, float* framed, float* views) {
    const Index rows = x.shape[0], columns = x.shape[1], stride = columns + wide - 1;
    for (Index r = 0; r < rows; ++r) {
        float* inside = framed + (r + tall / 2) * stride + wide / 2;
#pragma omp simd
        for (Index c = 0; c < columns; ++c) {
            views[r * columns + c] = inside[c] = gain * x.data[r * columns + c];
        }
    }
    for (Index v = 1; v < n_views; ++v) {
        std::array<float, tall * wide> taps{};
        std::copy_n(windows[v - 1].data, taps.size(), taps.begin());
        float* view = views + 2 * v * rows * columns;
        for (Index r = 0; r < rows; ++r) {
#pragma omp simd
            for (Index c = 0; c < columns; ++c) {
                float sum = 0;
#pragma GCC unroll 15
                for (Index t = 0; t < tall * wide; ++t) {
                    sum += taps[t] * framed[(r + t / wide) * stride + c + t % wide];
                }
                view[r * columns + c] = sum;
            }
        }
    }
}

// `levels` is room for one plane.
void make_features(In<float, 4> views, float centring, float* levels, InOut<float, 3> features) {
    const Index rows = views.shape[2], columns = views.shape[3], stride = features.shape[2];
    float* column_means = features[2 * n_views].data;
    for (Index v = 0; v < n_views; ++v) {
        const float *re = views(v, 0).data, *im = views(v, 1).data;
#pragma omp simd
        for (Index i = 0; i < rows * columns; ++i) {
            levels[i] = 0.5F * quick_log(centring * (re[i] * re[i] + im[i] * im[i] + 1));
        }
        float *level = features[v].data, *row_means = features[n_views + v].data;
        for (Index r = 0; r < rows; ++r) {
            float sum = 0;
#pragma omp simd reduction(+ : sum)
            for (Index c = 0; c < columns; ++c) {
                sum += level[r * stride + c] = levels[r * columns + c];
            }
            std::fill_n(row_means + r * stride, columns, sum / static_cast<float>(columns));
        }
    }
    const float *level = features.data, share = 1 / static_cast<float>(rows);
    for (Index r = 0; r < rows; ++r) {
#pragma omp simd
        for (Index c = 0; c < columns; ++c) column_means[c] += share * level[r * stride + c];
    }
    float* inside = features[2 * n_views + 1].data;
    for (Index r = 0; r < rows; ++r) {
#pragma omp simd
        for (Index c = 0; c < columns; ++c) {
            column_means[r * stride + c] = column_means[c];
            inside[r * stride + c] = 1;
        }
    }
}

std::tuple<Result<float, 5>, Result<float, 4>> view_features(In<float, 4> x, In<double, 1> sigma,
                                                             In<float, 3> windows, float centring) {
    const auto [count, parts, rows, columns] = x.shape;
    require(parts == 2 && rows > 0 && columns > 0, "x must be [count, 2, rows, columns]");
    require_shape("sigma", sigma, count);
    require_shape("windows", windows, n_views - 1, tall, wide);
    auto views = empty<float>(count, n_views, 2, rows, columns);
    auto features = empty<float>(count, n_features, padded(rows), padded(columns));
    const Unlocked unlocked;
    std::vector<float> framed((rows + tall - 1) * (columns + wide - 1)), levels(rows * columns);
    for (Index i = 0; i < count; ++i) {
        const auto gain = static_cast<float>(1 / sigma[i]);
        for (Index part = 0; part < 2; ++part) {
            make_views(x(i, part), gain, windows, framed.data(), views(i, 0, part).data);
        }
        std::fill_n(features[i].data, features[i].size(), 0.0F);
        make_features(views[i], centring, levels.data(), features[i]);
    }
    return {std::move(views), std::move(features)};
}
KERNEL(view_features);

// Of one matrix: ε from the shares [n_views + 1, padded rows, padded columns], and its error.
float mix(In<float, 4> views, In<float, 3> shares, float* eps) {
    const Index rows = views.shape[2], columns = views.shape[3], entries = rows * columns;
    const Index stride = shares.shape[2], plane = shares[0].size();
    float kept = 0;
    for (Index r = 0; r < rows; ++r) {
#pragma omp simd reduction(+ : kept)
        for (Index c = 0; c < columns; ++c) {
            const float* share = shares.data + r * stride + c;
            const float* view = views.data + r * columns + c;
            float re = 0, im = 0;
            for (Index v = 0; v < n_views; ++v) {
                re += share[v * plane] * view[2 * v * entries];
                im += share[v * plane] * view[(2 * v + 1) * entries];
            }
            eps[r * columns + c] = re;
            eps[entries + r * columns + c] = im;
            kept += 1 - share[n_views * plane];
        }
    }
    return kept / static_cast<float>(entries);
}

std::tuple<Result<float, 4>, Result<float, 1>> mix_views(In<float, 5> views, In<float, 4> features,
                                                         In<float, 4> logits) {
    const Index count = views.shape[0], rows = views.shape[3], columns = views.shape[4];
    require_shape("views", views, count, n_views, 2, rows, columns);
    require_shape("features", features, count, n_features, padded(rows), padded(columns));
    require_shape("logits", logits, count, n_views + 1, padded(rows), padded(columns));
    auto eps = empty<float>(count, 2, rows, columns);
    auto error = empty<float>(count);
    const Unlocked unlocked;
    const Index entries = (n_views + 1) * padded(rows) * padded(columns);
    std::vector<float> room(entries);
    float* shares = room.data();
    for (Index i = 0; i < count; ++i) {
        const float *level = features[i].data, *logit = logits[i].data;
#pragma omp simd
        for (Index j = 0; j < entries; ++j) shares[j] = 1 / (1 + quick_exp(level[j] - logit[j]));
        error[i] = mix(views[i], {shares, logits[i].shape}, eps[i].data);
    }
    return {std::move(eps), std::move(error)};
}
KERNEL(mix_views);

}  // namespace
}  // namespace beamscore
