// Order statistics with no branch that depends on the data.

#pragma once

#include <bit>

#include "simd.hpp"

namespace beamscore {

// The value that has so many before it in rising order, by bisection on the bits.
inline float nth_least(const float* values, Index count, Index before) {
    const auto ordered = [](std::int32_t bits) { return bits < 0 ? bits ^ INT32_MAX : bits; };
    const Scratch<std::int32_t, 1> keys(count);
    for (Index i = 0; i < count; ++i)
        keys.data[i] = ordered(std::bit_cast<std::int32_t>(values[i]));
    Int low = INT32_MIN, high = Int{INT32_MAX} + 1;  // It is the first, or between them.
    for (Index under_low = 0, under_high = count; high - low > 1 && under_high - under_low > 1;) {
        const auto middle = static_cast<std::int32_t>((low + high) / 2);
        std::int32_t under = 0;
        for (const std::int32_t key : keys) under += key < middle ? 1 : 0;
        if (under > before) {
            high = middle, under_high = under;
        } else {
            low = middle, under_low = under;
        }
    }
    std::int32_t least = INT32_MAX;
    const auto bound = static_cast<std::int32_t>(low);
    for (const std::int32_t key : keys) least = std::min(least, key < bound ? INT32_MAX : key);
    return std::bit_cast<float>(ordered(least));
}

// The places of the `wanted` least values, in rising order of place. Of equal ones, the first.
inline std::vector<Index> places_of_least(const float* values, Index count, Index wanted) {
    std::vector<Index> places(wanted + 1);
    const float limit = wanted ? nth_least(values, count, wanted - 1) : 0;
    Index ties = wanted - std::count_if(values, values + count, [=](float x) { return x < limit; });
    for (Index i = 0, n = 0; i < count && n < wanted; ++i) {
        places[n] = i;
        n += values[i] < limit || (values[i] == limit && ties-- > 0) || count - i == wanted - n;
    }
    places.pop_back();
    return places;
}

}  // namespace beamscore
