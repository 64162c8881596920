// The wording of a refused shape, which is kept out of the kernels' own code.

#include "boundary.hpp"

#include <string>

namespace beamscore {
namespace {

std::string written(const Index* shape, int rank) {
    std::string text = "[";
    for (int axis = 0; axis < rank; ++axis) {
        text.append(axis ? ", " : "").append(std::to_string(shape[axis]));
    }
    return text.append("]");
}

}  // namespace

void refuse_shape(const char* name, const Index* found, const Index* wanted, int rank) {
    std::string message = name;
    message.append(" has shape ").append(written(found, rank));
    message.append(", not ").append(written(wanted, rank));
    throw nanobind::value_error(message.c_str());
}

}  // namespace beamscore
