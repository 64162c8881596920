// The module that says which variants this CPU can run. It is compiled for any CPU.

#include <nanobind/nanobind.h>

namespace {

// The variants' names, the quickest first. CMakeLists.txt compiles them for the same features.
nanobind::list runnable() {
    nanobind::list names;
#ifdef __x86_64__
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
        if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
            __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw")) {
            names.append("avx512");
        }
        names.append("avx2");
    }
#endif
    names.append("portable");
    return names;
}

}  // namespace

NB_MODULE(_cpu, module) { module.def("runnable", &runnable); }
