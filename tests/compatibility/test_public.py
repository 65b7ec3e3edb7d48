"""What is public stays."""

from tests.compatibility.public import function_facts, present, promised


def test_nothing_public_is_gone():
    assert sorted(promised() - present()) == []


def test_all_that_is_public_is_listed():
    assert sorted(present() - promised()) == [], "run python -m tests.compatibility.public"


def test_a_signature_may_grow_but_not_change():
    def keeps(new):
        return set(function_facts("f", lambda a, b=1: 0)) <= set(function_facts("f", new))

    assert keeps(lambda a, b=1, c=2, *, d=3: 0)
    assert not any(map(keeps, [lambda a: 0, lambda a, b=2: 0, lambda a, *, b=1: 0]))
