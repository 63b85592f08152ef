"""Read the whole state of one Python object, or say that it cannot be read."""

import collections
import enum
import functools
import struct
import sys
import types
import weakref
import zlib
from collections.abc import Callable, Collection
from typing import Any

import jax
import numpy as np

from .._transforms.jit import ByIdentity
from .reach import is_trusted, is_way_out

Contents = tuple[Any, Collection[Any]]

VALUES = frozenset({type(None), bool, int, float, complex, str, bytes, range})
_POINTER = struct.calcsize("P")
_IMMUTABLE = 1 << 8  # The flag of a class whose attributes cannot be set.
_CODE = types.FunctionType, staticmethod, classmethod, property


class Unreadable(Exception):
    """Some state is hidden, as in a file, an iterator or an extension type."""


def is_value(leaf: Any) -> bool:
    """Whether a leaf is immutable, and equal only to leaves that act alike."""
    return type(leaf) in VALUES or isinstance(leaf, (enum.Enum, np.dtype))


def is_function(leaf: Any) -> bool:
    """Whether a leaf is code, as opposed to an object with a state that its methods may read."""
    if isinstance(leaf, (types.FunctionType, functools.partial, type, types.ModuleType)):
        return True
    return callable(leaf) and _is_from_jax(type(leaf))


def contents_of(item: Any) -> Contents:
    """A mark that changes when the object does, and the objects that it holds.

    Globals, and the attributes of a module, are left to the caller, who knows which are read.
    """
    kind = type(item)
    if (read := _READERS.get(kind)) is not None:
        return read(item)
    if isinstance(item, type):
        return _class(item)
    if isinstance(item, jax.core.Tracer):
        return _identity(item)
    if isinstance(item, (jax.Array, np.dtype)):
        return ByIdentity(item), ()
    if isinstance(item, np.generic):
        return _array(np.asarray(item))
    if isinstance(item, (jax.custom_jvp, jax.custom_vjp)) and _is_offered(item):
        return _identity(item)
    return _instance(item)


def _is_from_jax(kind: type) -> bool:
    return str(kind.__module__).partition(".")[0] in ("jax", "jaxlib")


def _identity(item: Any) -> Contents:
    """Unlike an id, a reference never comes to mean another object."""
    try:
        return ByIdentity(weakref.ref(item)), ()
    except TypeError:
        return ByIdentity(item), ()


def _module(module: types.ModuleType) -> Contents:
    if is_trusted(module.__name__) and module is not jax.random and is_way_out(module):
        raise Unreadable
    return module.__name__, ()


def _function(function: Any) -> Contents:
    held = []
    for cell in function.__closure__ or ():
        try:
            held.append(cell.cell_contents)
        except ValueError:  # Not assigned yet.
            held.append(None)
    held += function.__defaults__ or ()
    if function.__kwdefaults__:
        held += function.__kwdefaults__.values()
    if is_trusted(function.__globals__.get("__name__")):
        if is_way_out(function):
            raise Unreadable
        # A function that a library itself offers holds nothing of the user's.
        if _is_offered(function):
            return function.__code__, ()
    if function.__dict__:
        held += _public(function.__dict__)
    return function.__code__, held


def _is_offered(item: Any) -> bool:
    """Whether a trusted library has this function or class under its own name."""
    module, name = item.__module__, getattr(item, "__name__", "")
    return is_trusted(module) and getattr(sys.modules.get(module), name, None) is item


def _builtin(function: Any) -> Contents:
    owner = function.__self__
    if owner is not None and not isinstance(owner, types.ModuleType):
        return function.__name__, (owner,)
    if not is_trusted(function.__module__) or is_way_out(function):
        raise Unreadable
    return function, ()


def _class(kind: type) -> Contents:
    if (kind.__flags__ & _IMMUTABLE and is_trusted(kind.__module__)) or _is_offered(kind):
        return kind, ()
    attributes = vars(kind)
    special = [
        value
        for name, value in attributes.items()
        if name.startswith("__")
        and name != "__repr__"
        and (isinstance(value, _CODE) or callable(value) and not isinstance(value, type))
    ]
    return _identity(kind)[0], [*_public(attributes), *special, *kind.__bases__, type(kind)]


def _public(attributes: Any) -> list[Any]:
    """Names and values, without Python's own bookkeeping."""
    pairs = (p for p in attributes.items() if p[0][:2] != "__" and p[0] != "_abc_impl")
    return [part for pair in pairs for part in pair]


def _array(array: np.ndarray) -> Contents:
    if array.dtype.hasobject:
        return array.shape, np.ravel(array).tolist()
    content = zlib.crc32(np.ravel(array, "K").view(np.uint8).data)
    return (array.shape, array.dtype, array.strides, content), ()


def _items(items: Any) -> Contents:
    return (type(items).__name__, len(items)), items


def _mapping(mapping: Any) -> Contents:
    return len(mapping), [*mapping, *mapping.values()]


def _structure(structure: Any) -> Contents:
    return structure.num_nodes, (structure.node_data(), *structure.children())


def _fields(*names: str) -> Callable[[Any], Contents]:
    return lambda item: (names, [getattr(item, name) for name in names])


def _partial(partial: Any) -> Contents:
    return "partial", (partial.func, partial.args, partial.keywords, vars(partial))


def _instance(item: Any) -> Contents:
    """An object whose state is that of a known type, its slots and its `__dict__`."""
    kind = type(item)
    base = next(k for k in kind.__mro__ if k in _READERS or k in VALUES)
    own = [k for k in kind.__mro__ if not issubclass(base, k) and "__slots__" in vars(k)]
    slots = [v for k in own for v in vars(k).values() if type(v) is types.MemberDescriptorType]
    # An object that is larger than these account for has state in C.
    if _size(kind) > _size(base) + _POINTER * len(slots):
        # JAX's compiled functions, devices and shardings never change.
        if _is_from_jax(kind):
            return _identity(item)
        raise Unreadable
    if base in VALUES:
        mark, held = vars(base)["__repr__"](item), []
    else:
        mark, inherited = _READERS[base](item)
        held = list(inherited)
    for slot in slots:
        try:
            held.append(slot.__get__(item))
        except AttributeError:
            held.append(Unreadable)  # Any value that no slot would hold.
    if kind.__dictoffset__:
        held.append(object.__getattribute__(item, "__dict__"))
    return mark, [*held, kind]


def _size(kind: type) -> int:
    """An instance's bytes, without its pointers to a `__dict__` and to weak references."""
    has_dict = kind.__dictoffset__ > 0 or (kind.__dictoffset__ < 0 and kind.__itemsize__ > 0)
    return kind.__basicsize__ - _POINTER * (has_dict + (kind.__weakrefoffset__ > 0))


def _opaque(item: Any) -> Contents:
    raise Unreadable


_READERS: dict[type, Callable[[Any], Contents]] = {
    object: lambda item: (None, ()),
    type: _class,
    types.FunctionType: _function,
    types.ModuleType: _module,
    types.BuiltinFunctionType: _builtin,
    types.MethodType: _fields("__func__", "__self__"),
    functools.partial: _partial,
    functools.cached_property: _fields("func"),
    property: _fields("fget"),
    staticmethod: _fields("__func__"),
    classmethod: _fields("__func__"),
    slice: _fields("start", "stop", "step"),
    np.ndarray: _array,
    np.ufunc: lambda f: _opaque(f) if "vectorized" in f.__name__ else _identity(f),
    jax.tree_util.PyTreeDef: _structure,
    collections.defaultdict: lambda d: (len(d), [*_mapping(d)[1], d.default_factory]),
    **dict.fromkeys((dict, collections.OrderedDict, types.MappingProxyType), _mapping),
    **dict.fromkeys((tuple, list, set, frozenset, collections.deque), _items),
    **dict.fromkeys(
        (
            types.EllipsisType,
            types.GetSetDescriptorType,
            types.MemberDescriptorType,
            types.MethodDescriptorType,
            types.WrapperDescriptorType,
            type(np.sum),
            type(collections.namedtuple("Pair", "first").first),  # type: ignore[attr-defined]
        ),
        lambda item: (id(item), ()),  # Each lives as long as its class or module.
    ),
}
