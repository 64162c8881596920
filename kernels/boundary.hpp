// What passes between Python and a kernel. A kernel checks shapes, allocates its results, releases
// the interpreter's lock, and only then computes:
//
//     Result<float, 1> first_power(In<Complex, 2> rows, In<float, 1> gain) {
//         const auto [batch, length] = rows.shape;
//         require(length > 0, "rows must not be empty");
//         require_shape("gain", gain, batch);
//         auto power = empty<float>(batch);
//         const Unlocked unlocked;
//         for (Index b = 0; b < batch; ++b) power[b] = gain[b] * std::norm(rows(b, 0));
//         return power;
//     }
//     KERNEL(first_power);
//
// An array of another type, rank or layout raises TypeError. An argument that may be None is a
// `std::optional`. Several results are a `std::tuple`, or a record: see records.hpp.

#pragma once

#include <nanobind/nanobind.h>
#include <nanobind/stl/optional.h>
#include <nanobind/stl/tuple.h>

#define NPY_NO_DEPRECATED_API NPY_2_0_API_VERSION
#define PY_ARRAY_UNIQUE_SYMBOL beamscore_numpy
#ifndef BEAMSCORE_IMPORTS_NUMPY
#define NO_IMPORT_ARRAY
#endif
#include <numpy/ndarrayobject.h>

#include <algorithm>
#include <array>
#include <cassert>
#include <complex>
#include <cstdint>
#include <memory>
#include <type_traits>
#include <utility>

namespace beamscore {

using Index = npy_intp;
using Complex = std::complex<float>;
using Precise = std::complex<double>;
using Int = std::int64_t;

// A C-contiguous array that something else owns. Copying and indexing it need no lock.
template <class T, int Rank>
struct View {
    static_assert(Rank > 0);
    T* data;
    std::array<Index, Rank> shape;

    [[nodiscard]] Index size() const {
        Index entries = 1;
        for (const Index length : shape) entries *= length;
        return entries;
    }

    [[nodiscard]] T* begin() const { return data; }
    [[nodiscard]] T* end() const { return data + size(); }

    // An entry of a vector, or else the view of one rank less.
    decltype(auto) operator[](Index i) const {
        assert(0 <= i && i < shape[0]);
        if constexpr (Rank == 1) {
            return data[i];
        } else {
            View<T, Rank - 1> part{data, {}};
            for (int axis = 1; axis < Rank; ++axis) part.shape[axis - 1] = shape[axis];
            part.data += i * part.size();
            return part;
        }
    }

    // a(i, j) is a[i][j].
    decltype(auto) operator()(Index i, auto... rest) const {
        if constexpr (sizeof...(rest) == 0) {
            return (*this)[i];
        } else {
            return (*this)[i](rest...);
        }
    }

    operator View<const T, Rank>() const
        requires(!std::is_const_v<T>)
    {
        return {data, shape};
    }
};

// Arguments: one that is only read, and one that is written in place.
template <class T, int Rank>
using In = View<const T, Rank>;
template <class T, int Rank>
using InOut = View<T, Rank>;

// A new NumPy array. It is made and dropped with the lock held, so declare it before `Unlocked`.
template <class T, int Rank>
struct Result : View<T, Rank> {
    nanobind::object array;

    Result(View<T, Rank> view, nanobind::object owner)
        : View<T, Rank>(view), array(std::move(owner)) {}
    Result(Result&&) noexcept = default;
    Result(const Result&) = delete;  // A copy would count references without the lock.
};

// Other threads run for as long as one of these lives.
using Unlocked = nanobind::gil_scoped_release;

template <class T>
struct Dtype;
#define BEAMSCORE_DTYPE(type, numpy_number, numpy_name)                        \
    template <>                                                                \
    struct Dtype<type> {                                                       \
        static constexpr int number = numpy_number;                            \
        static constexpr auto name = nanobind::detail::const_name(numpy_name); \
    }
BEAMSCORE_DTYPE(bool, NPY_BOOL, "bool");
BEAMSCORE_DTYPE(std::uint8_t, NPY_UINT8, "uint8");
BEAMSCORE_DTYPE(std::int32_t, NPY_INT32, "int32");
BEAMSCORE_DTYPE(std::int64_t, NPY_INT64, "int64");
BEAMSCORE_DTYPE(float, NPY_FLOAT32, "float32");
BEAMSCORE_DTYPE(double, NPY_FLOAT64, "float64");
BEAMSCORE_DTYPE(Complex, NPY_COMPLEX64, "complex64");
BEAMSCORE_DTYPE(std::complex<double>, NPY_COMPLEX128, "complex128");
#undef BEAMSCORE_DTYPE

// Raises ValueError, with or without the lock.
inline void require(bool holds, const char* message) {
    if (!holds) throw nanobind::value_error(message);
}

[[noreturn]] void refuse_shape(const char* name, const Index* found, const Index* wanted, int rank);

template <class T, int Rank>
void require_shape(const char* name, const View<T, Rank>& array, auto... lengths) {
    static_assert(sizeof...(lengths) == Rank);
    const std::array<Index, Rank> wanted{static_cast<Index>(lengths)...};
    if (array.shape != wanted) refuse_shape(name, array.shape.data(), wanted.data(), Rank);
}

// The same for several vectors.
void require_lengths(Index length, const auto&... vectors) {
    require(((vectors.shape[0] == length) && ...), "the figures must be as many as the grids");
}

// Raises ValueError unless every entry is an index into something of this length.
template <class T, int Rank>
void require_indices(const View<T, Rank>& indices, Index length, const char* message) {
    Int signs = 0;
    for (const Int index : indices) signs |= index | (length - 1 - (index & INT64_MAX));
    require(signs >= 0, message);
}

template <class T, int Rank>
Result<T, Rank> allocate(std::array<Index, Rank> shape, bool zeroed) {
    PyObject* array = zeroed ? PyArray_ZEROS(Rank, shape.data(), Dtype<T>::number, 0)
                             : PyArray_EMPTY(Rank, shape.data(), Dtype<T>::number, 0);
    if (!array) throw nanobind::python_error();
    auto* data = static_cast<T*>(PyArray_DATA(reinterpret_cast<PyArrayObject*>(array)));
    return {{data, shape}, nanobind::steal(array)};
}

inline double real(Index count) { return static_cast<double>(count); }
inline float single(auto number) { return static_cast<float>(number); }

template <class T>
auto empty(auto... lengths) {
    return allocate<T, sizeof...(lengths)>({static_cast<Index>(lengths)...}, false);
}

template <class T>
auto zeros(auto... lengths) {
    return allocate<T, sizeof...(lengths)>({static_cast<Index>(lengths)...}, true);
}

// Zeros that a kernel keeps to itself. They need no lock.
template <class T, int Rank>
struct Scratch : View<T, Rank> {
    std::unique_ptr<T[]> entries;

    explicit Scratch(auto... lengths) : View<T, Rank>{nullptr, {static_cast<Index>(lengths)...}} {
        entries = std::make_unique<T[]>(this->size());
        this->data = entries.get();
    }

    void clear() const { std::fill_n(this->data, this->size(), T{}); }
};

}  // namespace beamscore

namespace nanobind::detail {

// NumPy's own interface is read directly: nanobind's `ndarray` allocates for every argument.
template <class T, int Rank>
struct type_caster<beamscore::View<T, Rank>> {
    using View = beamscore::View<T, Rank>;
    using Dtype = beamscore::Dtype<std::remove_const_t<T>>;
    NB_TYPE_CASTER(View, const_name("contiguous[") + Dtype::name + const_name(", ndim=") +
                             const_name<Rank>() +
                             const_name<std::is_const_v<T>>("]", ", writable]"))

    bool from_python(handle source, uint32_t /*flags*/, cleanup_list* /*cleanup*/) noexcept {
        if (!PyArray_Check(source.ptr())) return false;
        auto* array = reinterpret_cast<PyArrayObject*>(source.ptr());
        const int type = PyArray_TYPE(array);
        if (PyArray_NDIM(array) != Rank ||
            !(type == Dtype::number || PyArray_EquivTypenums(type, Dtype::number)) ||
            !(std::is_const_v<T> ? PyArray_ISCARRAY_RO(array) : PyArray_ISCARRAY(array))) {
            return false;
        }
        value.data = static_cast<T*>(PyArray_DATA(array));
        for (int axis = 0; axis < Rank; ++axis) value.shape[axis] = PyArray_DIM(array, axis);
        return true;
    }
};

template <class T, int Rank>
struct type_caster<beamscore::Result<T, Rank>> {
    using Value = beamscore::Result<T, Rank>;
    static constexpr auto Name = type_caster<beamscore::In<T, Rank>>::Name;
    template <class>
    using Cast = Value;

    static handle from_cpp(const Value& result, rv_policy /*policy*/,
                           cleanup_list* /*cleanup*/) noexcept {
        return result.array.inc_ref();
    }
};

}  // namespace nanobind::detail
