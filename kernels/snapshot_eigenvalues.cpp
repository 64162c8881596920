// The eigenvalues of small Hermitian matrices. The twin is in method/kernels/snapshot_sums.py.

#include "hermitian.hpp"

namespace beamscore {
namespace {

Result<double, 2> rising_eigenvalues(In<Complex, 3> matrices) {
    const Index count = matrices.shape[0], n = matrices.shape[1];
    require_shape("matrices", matrices, count, n, n);
    auto values = empty<double>(count, n);
    const Unlocked unlocked;
    Hermitian spectrum(n);
    for (Index i = 0; i < count; ++i) {
        spectrum.reduce([own = matrices[i]](Index row, Index column) { return own(row, column); });
        spectrum.bisect(values[i].data);
    }
    return values;
}
KERNEL(rising_eigenvalues);

}  // namespace
}  // namespace beamscore
