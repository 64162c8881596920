"""The arithmetic that is compiled. Each kernel is also written in NumPy, as the twin of the C++
function of the same name in the repository's `kernels/`. The snapshots' twins are here, as several
steps share them. Those for grids stand in the step that calls them.

Arguments go by position. Arrays are C-contiguous, and of exactly the type and rank that is named.
"""

from beamscore.method.kernels.variants import BUILT, RUNNING, TWINS, compiled

__all__ = ["BUILT", "RUNNING", "TWINS", "compiled"]
