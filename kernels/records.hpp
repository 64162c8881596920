// Python's objects as structs, and the way that a function becomes a kernel.
//
// A struct with `FIELDS` is read from any object with those attributes, and its `check` is then
// called, if it has one. Fields are arrays, numbers, records, and lists or optionals of those. A
// struct of `Result`s that is also `NAMED` is returned as that named tuple.

#pragma once

#include <functional>
#include <numeric>
#include <optional>
#include <vector>

#include "boundary.hpp"

namespace beamscore {

#define FIELDS(...)                                    \
    static constexpr const char* NAMES = #__VA_ARGS__; \
    auto fields() { return std::tie(__VA_ARGS__); }    \
    auto fields() const { return std::tie(__VA_ARGS__); }

// Modules are named from `beamscore.method` on.
#define NAMED(module, name) static constexpr const char *MODULE = #module, *TYPE = #name;

template <class T>
concept Record = requires { T::NAMES; };

// A number or an array that Python owns. All are read before the first kernel runs.
class Constant {
public:
    Constant(const char* module, const char* name) noexcept;
    static void read_all();

    operator double() const { return values[0]; }
    [[nodiscard]] float single() const { return static_cast<float>(values[0]); }
    [[nodiscard]] const std::vector<double>& all() const { return values; }

private:
    const char *module_name, *own_name;
    Constant* previous;
    std::vector<double> values;
};
#define CONSTANT(module, name) inline Constant name(#module, #name)

// Calls work(first, end, part) for parts that cover `count` items, on the threads that `parts.each`
// has. Their number depends on the `entries` of all the items alone. Call it without the lock.
constexpr Index MOST_PARTS = 8;
void side_by_side(Index count, Index entries, const std::function<void(Index, Index, Index)>& work);

namespace records {

// Each leaks one reference, as it lasts as long as the module.
PyObject* interned(const char* names);
PyObject* named_tuple(const char* module, const char* type, const char* names);
nanobind::object instance(PyObject* type, nanobind::handle items);

// It keeps what it has read alive.
class Reader {
public:
    template <class T, int Rank>
    void read(PyObject* source, View<T, Rank>& value) {
        nanobind::detail::make_caster<View<T, Rank>> caster;
        if (!caster.from_python(source, 0, nullptr)) refuse("another type, rank or layout");
        value = caster.value;
    }
    void read(PyObject* source, double& value);
    void read(PyObject* source, Index& value);
    void read(PyObject* source, bool& value);

    template <class T>
    void read(PyObject* source, std::optional<T>& value) {
        if (source != Py_None) read(source, value.emplace());
    }

    template <class T>
    void read(PyObject* source, std::vector<T>& values) {
        PyObject* items = kept(PySequence_Tuple(source));
        values.resize(PyTuple_GET_SIZE(items));
        for (Index i = 0; i < std::ssize(values); ++i) read(PyTuple_GET_ITEM(items, i), values[i]);
    }

    template <Record T>
    [[gnu::noinline]] void read(PyObject* source, T& value) {
        static PyObject* names = nullptr;
        if (!names) names = interned(T::NAMES);
        Index i = 0;
        std::apply([&](auto&... each) { (read(attribute(source, names, i++), each), ...); },
                   value.fields());
        if constexpr (requires { value.check(); }) value.check();
    }

    Reader();
    Reader(const Reader&) = delete;
    ~Reader();

private:
    PyObject* attribute(PyObject* source, PyObject* names, Index i);
    PyObject* kept(PyObject* object);
    [[noreturn]] void refuse(const char* what) const;

    std::vector<PyObject*> alive;
    PyObject* field = nullptr;
};

template <class T, int Rank>
nanobind::object written(const Result<T, Rank>& result) {
    return result.array;
}

template <class T>
nanobind::object written(const std::vector<T>& results);

template <Record T>
nanobind::object written(const T& result) {
    static PyObject* type = nullptr;
    if (!type) type = named_tuple(T::MODULE, T::TYPE, T::NAMES);
    const auto pack = [](const auto&... each) { return nanobind::make_tuple(written(each)...); };
    return instance(type, std::apply(pack, result.fields()));
}

template <class T>
nanobind::object written(const std::vector<T>& results) {
    nanobind::list list;
    for (const T& each : results) list.append(written(each));
    return list;
}

// Arguments by reference are records or lists. nanobind reads the others, and chooses an overload.
template <class T>
using Given = std::conditional_t<std::is_reference_v<T>, nanobind::handle, T>;

template <class T>
auto argument(Reader& reader, Given<T> given) {
    if constexpr (std::is_reference_v<T>) {
        std::remove_cvref_t<T> value{};
        reader.read(given.ptr(), value);
        return value;
    } else {
        return given;
    }
}

template <class Returned, class... Arguments>
void define(nanobind::module_& module, const char* name, Returned (*kernel)(Arguments...)) {
    module.def(name, [kernel](Given<Arguments>... given) {
        Constant::read_all();
        [[maybe_unused]] Reader reader;
        if constexpr (Record<Returned>) {
            return written(kernel(argument<Arguments>(reader, given)...));
        } else {
            return kernel(argument<Arguments>(reader, given)...);
        }
    });
}

}  // namespace records

// The kernels of this module, as a list that each joins when the module is loaded.
struct Registered {
    static inline const Registered* last = nullptr;
    void (*define)(nanobind::module_&);
    const Registered* previous;

    explicit Registered(void (*definition)(nanobind::module_&)) noexcept
        : define(definition), previous(std::exchange(last, this)) {}
};

// Gives a function to Python under its own name. Its arguments go by position.
#define KERNEL(name)                    \
    const Registered registered_##name( \
        [](nanobind::module_& module) { records::define(module, #name, &(name)); })

// The same for a template over `float` and `double`, of which the arguments choose one.
#define KERNEL_IN_BOTH_PRECISIONS(name)                                \
    const Registered registered_##name([](nanobind::module_& module) { \
        records::define(module, #name, &name<float>);                  \
        records::define(module, #name, &name<double>);                 \
    })

}  // namespace beamscore
