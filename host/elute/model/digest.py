"""Digests of the content of objects, for use as cache keys."""

import dataclasses
import hashlib
import pickle
import weakref
from types import SimpleNamespace
from typing import Any

from pydantic import BaseModel

PICKLE_PROTOCOL = 5  # passes arrays to `buffer_callback` without a copy
_immutable_types = set[type]()
# By `id`, and outside the instances, as `model_copy` would copy an attribute to a changed model.
_instance_digests = dict[int, tuple[bytes, weakref.ref[Any]]]()


def cache_digest[T: type](cls: T) -> T:
    """Make `hash_content` hash each instance of the dataclass or model `cls` only once.

    No field of an instance, and no object in a field, may be modified after its construction.
    """
    _immutable_types.add(cls)
    return cls


def hash_content(value: object) -> bytes:
    """Return a digest of `value`, which has no reference cycles. Equal digests imply equal values.

    The reverse may not hold, as for sets in different orders.
    """
    digest = hashlib.sha256()

    def hash_buffer(buffer: pickle.PickleBuffer) -> None:
        digest.update(buffer.raw())

    pickler = _ContentPickler(
        SimpleNamespace(write=digest.update), PICKLE_PROTOCOL, buffer_callback=hash_buffer
    )
    pickler.fast = True  # so that the identity of equal objects has no effect
    pickler.dump(value)
    return digest.digest()


class _ContentPickler(pickle.Pickler):
    """Omits cached properties. Its output is for hashing, and cannot be loaded."""

    def reducer_override(self, value: Any) -> Any:
        cls = type(value)
        if cls in _immutable_types:
            return cls, (_get_instance_digest(value),)
        if BaseModel in cls.__mro__:  # `isinstance` is several times slower for this class
            return cls, _list_model_fields(value)
        return NotImplemented


def _get_instance_digest(instance: Any) -> bytes:
    key = id(instance)
    if entry := _instance_digests.get(key):
        return entry[0]
    if isinstance(instance, BaseModel):
        digest = hash_content(_list_model_fields(instance))
    else:
        fields = dataclasses.fields(instance)
        digest = hash_content([getattr(instance, field.name) for field in fields])
    remove_entry = _instance_digests.pop
    _instance_digests[key] = digest, weakref.ref(instance, lambda _: remove_entry(key, None))
    return digest


def _list_model_fields(model: BaseModel) -> tuple[object, ...]:
    attributes = vars(model)
    fields = [attributes.get(name) for name in model.__pydantic_fields__]
    explicit_names = sorted(model.model_fields_set)
    return fields, explicit_names, model.model_extra, model.__pydantic_private__
