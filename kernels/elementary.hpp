// The logarithm and the exponential in single precision, in forms that a compiler vectorises.

#pragma once

#include <bit>
#include <cstdint>
#include <numbers>

namespace beamscore {

// Of a positive normal number, to within 1e-6.
inline float quick_log(float x) {
    // x = m·2^e, with m between √½ and √2.
    const auto bits = std::bit_cast<std::uint32_t>(x);
    const std::uint32_t shifted = (bits - std::bit_cast<std::uint32_t>(0.70710678F)) & 0xFF800000U;
    const auto m = std::bit_cast<float>(bits - shifted);
    const auto e = static_cast<float>(std::bit_cast<std::int32_t>(shifted) >> 23);
    const float t = (m - 1) / (m + 1), square = t * t;  // log m = 2·artanh t
    return e * std::numbers::ln2_v<float> +
           t * (2 + square * (2.0F / 3 + square * (2.0F / 5 + square * (2.0F / 7))));
}

// To within 1e-5 of itself, of x held within ±60. NaN stays NaN.
inline float quick_exp(float x) {
    x = x < -60 ? -60 : x;
    x = x > 60 ? 60 : x;
    constexpr float rounding = 0x1.8p23F;  // A sum with it has a whole number in its lowest bits.
    const float sum = x * std::numbers::log2e_v<float> + rounding;
    const float r = x - (sum - rounding) * std::numbers::ln2_v<float>;
    const auto power = std::bit_cast<float>((std::bit_cast<std::uint32_t>(sum) + 127) << 23);
    return power * (1 + r * (1 + r * (0.5F + r * (1.0F / 6 + r * (1.0F / 24 + r * (1.0F / 120))))));
}

}  // namespace beamscore
