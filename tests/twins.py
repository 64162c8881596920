"""Holds a kernel's compiled variants to its NumPy twin."""

import numpy as np
import pytest

from beamscore.method import kernels


def variants(kernel):
    """The kernel in each variant that is built and that this CPU can run."""
    if not kernels.BUILT:
        pytest.skip("no kernels are built")
    return {name: getattr(module, kernel.__name__) for name, module in kernels.BUILT.items()}


def assert_matches_twin(kernel, *arguments, within_db=-50):
    """Every result, and every argument after the call, has the twin's type, shape and values."""
    expected = _outcome(kernels.TWINS[kernel.__name__], arguments)
    for name, variant in variants(kernel).items():
        for (what, found), wanted in zip(
            _outcome(variant, arguments).items(), expected.values(), strict=True
        ):
            where = f"{what} of {kernel.__name__} in {name}"
            assert (found.dtype, found.shape) == (wanted.dtype, wanted.shape), where
            exact = ~np.isfinite(wanted) | (wanted.dtype.kind not in "fc")
            np.testing.assert_array_equal(found[exact], wanted[exact], where)
            found, wanted = found[~exact].astype(complex), wanted[~exact].astype(complex)
            error, size = np.linalg.norm(found - wanted), np.linalg.norm(wanted)
            assert error <= 10 ** (within_db / 20) * size, f"{where}: off by {error} in {size}"


def assert_refuses_bad_arrays(kernel, *arguments, free=()):
    """Each array is refused in another type, rank or layout, and with any one axis longer.

    `free` lists the (argument, axis) whose length nothing else fixes. Those may be accepted, and
    the sanitizers then see whether the kernel stays in bounds.
    """
    for variant in variants(kernel).values():
        for place, array in enumerate(arguments):
            if not isinstance(array, np.ndarray):
                continue
            for what, wrong in _mistyped(array):
                raised = _raised(variant, arguments, place, wrong)
                assert raised is TypeError, f"argument {place} is taken {what}"
            for axis in range(array.ndim):
                longer = np.pad(array, [(0, int(a == axis)) for a in range(array.ndim)])
                raised = _raised(variant, arguments, place, longer)
                assert raised is ValueError or (place, axis) in free, (
                    f"argument {place} is taken with a longer axis {axis}"
                )


def _copies(arguments):
    return [a.copy() if isinstance(a, np.ndarray) else a for a in arguments]


def _outcome(function, arguments):
    results = function(*(arguments := _copies(arguments)))
    results = results if isinstance(results, tuple) else (results,)
    named = {f"result {i}": np.asarray(r) for i, r in enumerate(results) if r is not None}
    return named | {f"argument {i}": a for i, a in enumerate(arguments) if type(a) is np.ndarray}


def _mistyped(array):
    yield "as a list", array.tolist()
    yield "in another type", np.zeros(array.shape, np.float16)
    yield "with another axis", array[None]
    if array.size > 1:
        yield "with gaps", np.stack([array, array], -1)[..., 0]
    if not np.asfortranarray(array).flags.c_contiguous:
        yield "in Fortran's order", np.asfortranarray(array)
    if array.itemsize > 1 and array.size:
        yield "with swapped bytes", array.astype(array.dtype.newbyteorder())
        shifted = np.zeros(array.nbytes + 1, np.uint8)[1:]
        yield "unaligned", shifted.view(array.dtype).reshape(array.shape)


def _raised(variant, arguments, place, wrong):
    arguments = _copies(arguments)
    arguments[place] = wrong
    try:
        variant(*arguments)
    except (TypeError, ValueError) as error:
        return type(error)
    return None
