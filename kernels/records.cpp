#include "records.hpp"

#include <mutex>
#include <shared_mutex>
#include <string>

namespace beamscore {
namespace {

namespace nb = nanobind;

constexpr Index PART = 1 << 16;  // Entries that are worth a thread.
Constant* last_constant = nullptr;

nb::object from_python(const char* module, const char* name) {
    return nb::module_::import_((std::string("beamscore.method.") + module).c_str()).attr(name);
}

}  // namespace

Constant::Constant(const char* module, const char* name) noexcept
    : module_name(module), own_name(name), previous(std::exchange(last_constant, this)) {}

void Constant::read_all() {
    // An import lets other threads in, which may get to the end first.
    while (Constant* constant = last_constant) {
        const nb::object found = from_python(constant->module_name, constant->own_name);
        std::vector<double> numbers;
        for (const nb::handle each : nb::module_::import_("numpy").attr("ravel")(found)) {
            numbers.push_back(nb::cast<double>(each.attr("item")()));
        }
        require(!numbers.empty(), "a constant must have a value");
        if (constant != last_constant) continue;
        constant->values = std::move(numbers);
        last_constant = constant->previous;
    }
}

void side_by_side(Index count, Index entries,
                  const std::function<void(Index, Index, Index)>& work) {
    const Index wanted = std::clamp<Index>(entries / PART / 2 * 2, 1, MOST_PARTS);
    if (wanted == 1 || count < 2) return work(0, count, 0);
    const Index size = (count + wanted - 1) / wanted;

    // An interrupt can end `each` before its threads, which must not outlive what they work on.
    struct Gate {
        std::shared_mutex mutex;
        bool open = true;
    };
    const auto gate = std::make_shared<Gate>();
    const auto close = [](Gate* own) {
        const std::unique_lock alone(own->mutex);
        own->open = false;
    };
    const std::unique_ptr<Gate, decltype(close)> closer(gate.get(), close);
    const auto one = [gate, count, size, &work](Index part) {
        const Unlocked unlocked;
        const std::shared_lock inside(gate->mutex);
        if (gate->open) work(part * size, std::min((part + 1) * size, count), part);
    };
    const nb::gil_scoped_acquire lock;
    const nb::object parts = nb::handle(&PyRange_Type)((count + size - 1) / size);
    static PyObject* each = nullptr;
    if (!each) each = from_python("parts", "each").release().ptr();
    nb::handle{each}(nb::cpp_function(one), parts);
}

namespace records {

PyObject* interned(const char* names) {
    const nb::object intern = nb::module_::import_("sys").attr("intern");
    nb::list each;
    for (const nb::handle name : nb::str(names).attr("split")(", ")) each.append(intern(name));
    return nb::tuple(each).release().ptr();
}

PyObject* named_tuple(const char* module, const char* type, const char* names) {
    nb::object found = from_python(module, type);
    require(nb::steal(interned(names)).equal(found.attr("_fields")), "a result's fields differ");
    return found.release().ptr();
}

nb::object instance(PyObject* type, nb::handle items) {
    auto* own = reinterpret_cast<PyTypeObject*>(type);
    PyObject* made = PyTuple_Type.tp_new(own, nb::make_tuple(items).ptr(), nullptr);
    if (!made) throw nb::python_error();
    return nb::steal(made);
}

Reader::Reader() = default;

Reader::~Reader() {
    for (PyObject* object : alive) Py_DECREF(object);
}

void Reader::read(PyObject* source, double& value) {
    if (!nb::try_cast(nb::handle(source), value)) refuse("no number");
}

void Reader::read(PyObject* source, Index& value) {
    if (!nb::try_cast(nb::handle(source), value)) refuse("no whole number");
}

void Reader::read(PyObject* source, bool& value) {
    if (!nb::try_cast(nb::handle(source), value)) refuse("no flag");
}

PyObject* Reader::attribute(PyObject* source, PyObject* names, Index i) {
    field = PyTuple_GET_ITEM(names, i);
    return kept(PyObject_GetAttr(source, field));
}

PyObject* Reader::kept(PyObject* object) {
    if (!object) throw nb::python_error();
    if (alive.empty()) alive.reserve(96);
    alive.push_back(object);
    return object;
}

void Reader::refuse(const char* what) const {
    const std::string name = field ? PyUnicode_AsUTF8(field) : "an item";
    throw nb::type_error((name + " has " + what).c_str());
}

}  // namespace records
}  // namespace beamscore
