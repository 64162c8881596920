"""The arithmetic that is compiled. Each kernel is written here in NumPy, as the twin of the C++
function of the same name in the repository's `kernels/`.

Arguments go by position. Arrays are C-contiguous, and of exactly the type and rank that is named.
"""

from beamscore.method.kernels.variants import BUILT, RUNNING, TWINS, compiled

__all__ = ["BUILT", "RUNNING", "TWINS", "compiled"]
