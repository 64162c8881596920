from concurrent.futures import ThreadPoolExecutor

import numpy as np

from beamscore.runtime import catalog, sessions
from beamscore.runtime.bound import Bound


def test_threads_that_share_a_bound_session_each_keep_their_own_answer(rng):
    session = sessions.fixed_session(catalog.find("robust").read_bytes(), "cpu", None)
    bound, names = Bound(session), ["eps", "eps_error"]
    feeds = [
        {"x": rng.standard_normal((1, 2, 16, 8), np.float32), "k": np.array([k])}
        for k in range(1, 101)
    ]
    with ThreadPoolExecutor(4) as pool:
        answers = list(pool.map(lambda inputs: bound.run(names, inputs), feeds))
    for inputs, answer in zip(feeds, answers, strict=True):
        np.testing.assert_equal(answer, session.run(names, inputs))
