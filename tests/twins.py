"""Holds a kernel's compiled variants to its NumPy twin."""

import numpy as np
import pytest

from beamscore.method import kernels


def variants(kernel):
    """The kernel in each variant that is built and that this CPU can run."""
    if not kernels.BUILT:
        pytest.skip("no kernels are built")
    return {name: getattr(module, kernel.__name__) for name, module in kernels.BUILT.items()}


def assert_matches_twin(kernel, *arguments, within_db=-50, nothing=0.0):
    """Every result, and every argument after the call, has the twin's type, shape and values.

    A difference below `nothing` does not count.
    """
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
            assert error <= 10 ** (within_db / 20) * size + nothing, (
                f"{where}: off by {error} in {size}"
            )


def assert_refuses_bad_arrays(kernel, *arguments, free=()):
    """Each array is refused in another type, rank or layout, and with any one axis longer.

    `free` lists the (argument, axis) whose length nothing else fixes, or is None for all. Those may
    be accepted, and the sanitizers then see whether the kernel stays in bounds.
    """
    for variant in variants(kernel).values():
        for name, holder, key in leaves(given := as_read(variant, arguments)):
            if not isinstance(array := holder[key], np.ndarray):
                continue
            for what, wrong in _mistyped(array):
                raised = outcome_with(variant, given, holder, key, wrong)
                assert raised is TypeError, f"{kernel.__name__}{name} is taken {what}"
            for axis in range(array.ndim):
                longer = np.pad(array, [(0, int(a == axis)) for a in range(array.ndim)])
                raised = outcome_with(variant, given, holder, key, longer)
                assert raised is ValueError or free is None or (key, axis) in free, (
                    f"{kernel.__name__}{name} is taken with a longer axis {axis}"
                )
                for shorter in np.delete(array, np.s_[-1:], axis), array.take([], axis):
                    outcome_with(variant, given, holder, key, shorter.copy())


def copied(value):
    """With new arrays, in lists and tuples too. Layouts are never written to, and are shared."""
    if isinstance(value, tuple | list):
        return getattr(value, "_make", type(value))(map(copied, value))
    return value.copy() if isinstance(value, np.ndarray) and value.dtype != object else value


def as_read(variant, arguments):
    """A copy of the arguments in plain objects, with only the fields that the kernel reads."""
    variant(*(mirrored := _mirror(list(arguments))))
    return mirrored


def leaves(holder, path=""):
    """The name, the list or dictionary, and the key there, of each array or number of `as_read`."""
    for key, value in list(enumerate(holder) if type(holder) is list else holder.items()):
        if isinstance(value, list | _Mirror):
            yield from leaves(value if type(value) is list else vars(value), f"{path}.{key}")
        elif value is not None:
            yield f"{path}.{key}", holder, key


def outcome_with(variant, arguments, holder, key, wrong):
    """The type of the error when one of `leaves` is wrong, or None."""
    right, holder[key] = holder[key], wrong
    try:
        variant(*arguments)
    except (TypeError, ValueError) as error:
        return type(error)
    finally:
        holder[key] = right
    return None


class _Mirror:
    __slots__ = ("__dict__", "_record")

    def __init__(self, record):
        self._record = record

    def __getattr__(self, name):
        return vars(self).setdefault(name, _mirror(getattr(self._record, name)))


def _mirror(value):
    if type(value) in (list, tuple):
        return list(map(_mirror, value))
    is_record = type(value).__module__.startswith("beamscore.")
    return _Mirror(value) if is_record else copied(value)


def _arrays(value, path):
    if isinstance(value, tuple | list):
        for key, each in zip(getattr(value, "_fields", range(len(value))), value, strict=True):
            yield from _arrays(each, f"{path}.{key}")
    elif np.asarray(value).dtype != object:
        yield path, np.asarray(value)


def _outcome(function, arguments):
    results = function(*(arguments := copied(arguments)))
    return dict([*_arrays(results, "result"), *_arrays(arguments, "argument")])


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
