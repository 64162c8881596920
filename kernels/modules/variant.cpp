// The module of one instruction set: every kernel that has registered itself.

#define BEAMSCORE_IMPORTS_NUMPY
#include "records.hpp"

// One more expansion, so that NB_MODULE gets the name and not the macro.
#define VARIANT(name, module) NB_MODULE(name, module)

VARIANT(BEAMSCORE_MODULE, module) {
    if (PyArray_ImportNumPyAPI() < 0) throw nanobind::python_error();
    for (const auto* kernel = beamscore::Registered::last; kernel; kernel = kernel->previous) {
        kernel->define(module);
    }
}
