import pickle
from functools import cached_property

import numpy as np
from pydantic import BaseModel

from elute.model.digest import cache_digest, hash_content
from elute.model.memo import Memo, memoize, record_entries


class Model(BaseModel):
    value: float
    _origin: str = ""

    @cached_property
    def doubled_value(self):
        return 2 * self.value


@memoize
def double_signal(signal):
    return 2 * signal


@memoize
def negate_signal(signal):
    return -signal


def test_restricted_memo_keeps_only_its_functions_and_survives_pickling():
    signal = np.arange(10.0)
    memo = Memo(only=[double_signal])
    with memo.activate():
        assert negate_signal(signal) is not negate_signal(signal)
        double_signal(signal)
    loaded_memo = pickle.loads(pickle.dumps(memo))
    (entry,) = loaded_memo.list_entries()
    with loaded_memo.activate():
        assert double_signal(signal) is entry.output


def test_output_is_reused_only_for_equal_content_in_an_active_memo():
    signal = np.arange(10.0)
    with Memo().activate():
        output = double_signal(signal)
        assert double_signal(signal.copy()) is output
        assert double_signal(signal.reshape(2, 5)).shape == (2, 5)
        signal[3] = 100
        assert double_signal(signal)[3] == 200
    assert double_signal(np.arange(10.0)) is not output


def test_least_recently_used_output_is_evicted():
    signals = [np.full(1000, value) for value in (1.0, 2.0, 3.0)]  # of 8,000 bytes each
    with Memo(max_size_bytes=20_000).activate():
        outputs = [double_signal(signals[index]) for index in (0, 1, 0, 2)]
        assert double_signal(signals[0]) is outputs[0]
        assert double_signal(signals[1]) is not outputs[1]


def test_hash_of_a_model_has_its_private_attributes_and_no_cached_properties():
    model = Model(value=1)
    digest = hash_content(model)
    assert model.doubled_value == 2
    assert hash_content(model) == digest
    assert hash_content(Model(value=2)) != digest
    model._origin = "file"
    assert hash_content(model) != digest


@cache_digest
class FrozenModel(BaseModel, frozen=True):
    value: float


def test_cached_digest_is_not_inherited_by_a_copy_or_by_a_later_instance_with_the_same_id():
    model = FrozenModel(value=1)
    digest = hash_content(model)
    assert hash_content(FrozenModel(value=1)) == digest
    assert hash_content(model.model_copy(update={"value": 2})) != digest
    assert len({hash_content(FrozenModel(value=value)) for value in range(50)}) == 50


def test_recorded_entry_outlasts_its_eviction_and_a_nested_one_does_not():
    @memoize
    def quadruple_signal(signal):
        return 2 * double_signal(signal)

    with Memo(max_size_bytes=0).activate():
        with record_entries() as entries:
            output = quadruple_signal(np.ones(3))
        assert [entry.output.tolist() for entry in entries] == [[4, 4, 4]]
        assert quadruple_signal(np.ones(3)) is output
        entries.clear()
        assert quadruple_signal(np.ones(3)) is not output


def test_reuse_of_an_output_postpones_the_eviction_of_its_earlier_stage():
    @memoize
    def sum_doubled_signal(signal):
        return double_signal(signal).sum()

    signals = [np.full(1000, value) for value in (1.0, 2.0, 3.0)]  # of 8,000 bytes each
    with Memo(max_size_bytes=20_000).activate():
        output = double_signal(signals[0])
        sum_doubled_signal(signals[0])
        double_signal(signals[1])
        sum_doubled_signal(signals[0])
        double_signal(signals[2])
        assert double_signal(signals[0]) is output
