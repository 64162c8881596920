import codecs
import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from beamscore import InputError
from beamscore.errors import LimitError
from beamscore.formats import JSON, json_arrays, json_pieces
from beamscore.request.limits import Limits
from tests.support import json_bytes

PARSERS = pytest.mark.parametrize("parser", [json_arrays, json_pieces])
FINITE = st.floats(allow_nan=False, allow_infinity=False)


@PARSERS
@given(
    arrays(float, array_shapes(max_dims=5, max_side=4), elements=FINITE),
    st.sampled_from([None, 0, 2, "\t"]),
    st.text(),
)
def test_it_reads_what_the_standard_library_writes(parser, array, indent, text):
    document = {"text": text, "a": array.tolist(), "nested": [{"b": array.tolist()}]}
    read = parser.loads(json.dumps(document, indent=indent).encode(), Limits())
    assert read["text"] == text
    np.testing.assert_array_equal(read["a"], array, strict=True)
    np.testing.assert_array_equal(read["nested"][0]["b"], array, strict=True)


@PARSERS
@given(
    st.lists(
        st.recursive(st.integers(0, 9), lambda inner: st.lists(inner, min_size=1, max_size=3)),
        min_size=1,
    )
)
def test_it_takes_exactly_the_lists_that_numpy_takes(parser, nested):
    body = json.dumps({"a": nested}).encode()
    try:
        regular = np.array(nested, float)
    except ValueError:
        with pytest.raises(InputError):
            parser.loads(body, Limits(max_json_depth=100))
    else:
        read = parser.loads(body, Limits(max_json_depth=100))["a"]
        np.testing.assert_array_equal(read, regular, strict=True)


@pytest.mark.parametrize("shape", [(40_000,), (30, 64, 16), (1, 2, 20, 64, 16)])
def test_long_arrays_go_both_ways_in_pieces(rng, shape):
    array = rng.standard_normal(shape)
    pieces = list(json_arrays.dump_array(array))
    assert max(map(len, pieces)) < 2**19
    assert json.loads(b"".join(pieces)) == array.tolist()
    read = json_arrays.loads(b'{"a":%s}' % b"".join(pieces), Limits())["a"]
    np.testing.assert_array_equal(read, array, strict=True)


@pytest.mark.parametrize("mark", ["", codecs.BOM_UTF8.decode()])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_windows_encodings(y, mark, encoding):
    text = mark + json_bytes(y=y, model="é").decode().replace(", ", ",\r\n").replace("\\u00e9", "é")
    fields = JSON.decode(text.encode(encoding), Limits()).fields
    np.testing.assert_array_equal(fields["y"], y)
    assert fields["model"] == "é"


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ('{"y": [[1, 2]]}', r"no imaginary parts.*\"re\""),
        ('{"pilots": [[1]]}', "pilots has no imaginary parts"),
        ('{"y": {"re": [1]}}', "those two keys"),
        ('{"y": {"re": [1], "im": [1, 2]}}', "same shape"),
        ('{"y": {"re": [[1, 2], [3]], "im": 0}}', 'array "re" is ragged'),
        ('{"y": {"re": [[1], [2, 3], []], "im": 0}}', 'array "re"'),
        ('{"y": {"re": [[1,]2], "im": 0}}', 'array "re"'),
        ('{"y": {"re": [1[,2]], "im": 0}}', 'array "re"'),
        ('{"y": {"re": [[1,2],3[,4]], "im": 0}}', 'array "re"'),
        ('{"y": {"re": [1, true], "im": [1, 2]}}', "true, false"),
        ('{"y": {"re": [[0.1], [false]], "im": 0}}', "true, false"),
        ('{"y": {"re": [[0.1], [true]], "im": 0}}', "true, false"),
        ('{"y": {"re": [[0.1], "2"], "im": 0}}', 'array "re"'),
        ('{"y": {"re": [[[0.1]], {"2": 3}], "im": 0}}', 'array "re"'),
        ('{"y": {"re": [1, "2"], "im": [1, 2]}}', 'array "re"'),
        ('{"y": {"re": ["1"], "im": ["1"]}}', "rows of numbers"),
        ('{"delta": 1, "delta": 2}', "'delta' twice"),
        ('{"delta": 1,}', "broken JSON"),
        ("[1]", "must be an object"),
    ],
)
def test_mistakes_are_named(body, message):
    with pytest.raises(InputError, match=message):
        JSON.decode(body.encode(), Limits())


@pytest.mark.parametrize("body", [b'{"y":' + b"[" * 10**6, b'{"y":' * 1000, b'[{"a":' * 1000])
def test_depth_is_limited(body):
    with pytest.raises(LimitError, match="nested over the limit of 16"):
        JSON.decode(body, Limits())
