# Every .cpp in this folder is compiled into one extension module for each instruction set.
cmake_minimum_required(VERSION 3.18...3.31)
project(beamscore LANGUAGES CXX)

option(STRICT "Treat warnings as errors" OFF)
option(SANITIZE "Check memory and undefined behaviour at run time" OFF)

if(NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang" OR MSVC)
  message(FATAL_ERROR "The kernels use the vector extensions of GCC and Clang")
endif()
set(CMAKE_CXX_STANDARD 20)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_EXTENSIONS OFF)
set(CMAKE_CXX_SCAN_FOR_MODULES OFF)

find_package(Python 3.11 REQUIRED COMPONENTS Interpreter Development.Module NumPy)
execute_process(
  COMMAND "${Python_EXECUTABLE}" -m nanobind --cmake_dir
  OUTPUT_VARIABLE nanobind_ROOT OUTPUT_STRIP_TRAILING_WHITESPACE)
find_package(nanobind CONFIG REQUIRED)

include(CheckCXXCompilerFlag)
include(CheckCXXSymbolExists)
check_cxx_compiler_flag(-fcx-limited-range HAS_LIMITED_RANGE)
check_cxx_symbol_exists(__x86_64__ cstddef IS_X86_64)

# Not -ffast-math: it hides NaN, and once linked it changes the arithmetic of the whole process.
# Clang goes without `omp simd`, under which its lambdas cannot capture structured bindings.
set(ARITHMETIC -fno-math-errno -fno-trapping-math -ffp-contract=fast
               $<$<CXX_COMPILER_ID:GNU>:-fopenmp-simd>
               $<$<BOOL:${HAS_LIMITED_RANGE}>:-fcx-limited-range>)
set(WARNINGS -Wall -Wextra -Wshadow -Wno-psabi $<$<BOOL:${STRICT}>:-Werror>)
set(SANITIZERS -fsanitize=address,undefined -fno-sanitize-recover=all)

# An editable install is the source tree on the path, with the modules in it, which is also where
# scripts/build-kernels puts them. The backend's own import hook would shadow those, and PYTHONPATH.
set(PACKAGE beamscore/method/kernels)
if(SKBUILD_STATE STREQUAL "editable")
  get_filename_component(root .. ABSOLUTE)
  set(PACKAGE "${root}/service/${PACKAGE}")
  file(WRITE "${CMAKE_BINARY_DIR}/beamscore.pth" "${root}/service\n${root}/training\n")
  install(FILES "${CMAKE_BINARY_DIR}/beamscore.pth" DESTINATION .)
endif()

function(add_extension name)
  nanobind_add_module(_${name} NB_STATIC NOMINSIZE NB_SUPPRESS_WARNINGS NB_DOMAIN beamscore ${ARGN})
  target_compile_options(_${name} PRIVATE ${WARNINGS})
  install(TARGETS _${name} LIBRARY DESTINATION "${PACKAGE}")
endfunction()

# A module is loaded only where `_cpu` allows, so none of its instructions can reach another CPU.
function(add_variant name)
  file(GLOB sources CONFIGURE_DEPENDS *.cpp)
  add_extension(${name} modules/variant.cpp ${sources})
  target_compile_definitions(_${name} PRIVATE BEAMSCORE_MODULE=_${name})
  target_compile_options(_${name} PRIVATE ${ARITHMETIC} ${ARGN})
  target_include_directories(_${name} PRIVATE .)
  target_link_libraries(_${name} PRIVATE Python::NumPy)
  # Reading these headers is half of each file's time.
  target_precompile_headers(_${name} PRIVATE records.hpp <cmath>)
  if(SANITIZE)
    target_compile_options(_${name} PRIVATE ${SANITIZERS} -O1 -g1 -UNDEBUG)
    target_link_options(_${name} PRIVATE ${SANITIZERS})
  endif()
endfunction()

# modules/cpu.cpp asks the CPU for the same features.
set(avx2_FLAGS -mavx2 -mfma)
set(avx512_FLAGS ${avx2_FLAGS} -mavx512f -mavx512dq -mavx512vl -mavx512bw)
set(variants portable)
if(IS_X86_64)
  list(APPEND variants avx2 avx512)
  set(portable_FLAGS -O1)  # Few such CPUs lack AVX2, and every install waits for this build.
endif()
if(IS_X86_64 AND SKBUILD_STATE STREQUAL "editable")  # It stays on this machine, so one will do.
  set(CMAKE_REQUIRED_FLAGS -march=native)
  check_cxx_symbol_exists(__AVX2__ cstddef HAS_AVX2)
  check_cxx_symbol_exists(__AVX512BW__ cstddef HAS_AVX512)
  if(HAS_AVX512)
    set(variants avx512)
  elseif(HAS_AVX2)
    set(variants avx2)
  else()
    set(variants portable)
    unset(portable_FLAGS)
  endif()
endif()

add_extension(cpu modules/cpu.cpp)
# It alone defines NumPy's table, by a macro that boundary.hpp must see.
set_source_files_properties(modules/variant.cpp PROPERTIES SKIP_PRECOMPILE_HEADERS ON)
foreach(variant IN LISTS variants)
  add_variant(${variant} ${${variant}_FLAGS})
endforeach()
