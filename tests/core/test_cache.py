import pickle

from pennylane_povm.core.cache import Cache


def test_the_value_that_was_used_longest_ago_goes_first():
    cache, made = Cache(2), []
    for key in "abacab":
        assert cache.get(key, lambda key=key: made.append(key)) is None
    assert made == list("abcb")


def test_sizes_count_but_the_newest_value_always_stays():
    cache = Cache(5, size=len)
    for value in "ab", "cde", "f":
        cache.put(value, value)
    assert [pickle.loads(pickle.dumps(cache)).pop(key) for key in ("ab", "cde")] == [None, "cde"]
    cache.put("large", "far too large")
    assert len(cache) == 1
