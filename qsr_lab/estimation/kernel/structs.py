"""C structs for the compiled fit, through Numba's extension interface.

Numba passes a tuple of arrays by value, hundreds of words for each call, which is slow to compile and to run.
A `Struct` is passed as one pointer. Compiled code reads its fields as attributes, and sees an array as a
`View`: `len(a)`, `a[i]` and `a[i, j]` work, with no negative indices, slices or bounds checks.
"""

import operator
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, get_args, get_type_hints

import numpy as np
from llvmlite import ir
from numba import extending, from_dtype, types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    infer_getattr,
    lower_builtin,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
    type_callable,
)

from qsr_lab.arrays import Array

_LINE_BYTES = 64
_WORD = ir.IntType(64)
intrinsic: Any = extending.intrinsic


class Field(NamedTuple):
    """With a `shape`, an array inside the struct. With `dimensions`, the address and shape of one outside."""

    dtype: Any
    shape: tuple[int, ...] = ()
    dimensions: int = 0


def aligned_zeros(shape: tuple[int, ...], dtype: Any = float) -> Array:
    """It begins on a cache line, for speed."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    room = np.zeros(size + _LINE_BYTES, np.uint8)
    first = -room.ctypes.data % _LINE_BYTES
    return room[first : first + size].view(dtype).reshape(shape)


class Struct:
    """A subclass annotates each field as `int`, `bool`, `float` or `Annotated[Array, Field(...)]`."""

    layout: ClassVar[dict[str, tuple[int, Field]]]
    """Each field, with its offset in bytes."""
    size: ClassVar[int]

    def __init_subclass__(cls) -> None:
        cls.layout, cls.size = {}, 0
        for name, hint in get_type_hints(cls, include_extras=True).items():
            if name not in Struct.__annotations__:
                field = get_args(hint)[1] if get_args(hint) else Field(float if hint is float else np.int64)
                cls.size += -cls.size % (_LINE_BYTES if field.shape else 8)
                cls.layout[name] = (cls.size, field)
                words = 3 if field.dimensions else int(np.prod(field.shape))
                cls.size += words * (8 if field.dimensions else np.dtype(field.dtype).itemsize)

    def __init__(self, **values: Any) -> None:
        """Fields that are not given are zero or empty. Python sees those given, and must not change them."""
        self._memory = aligned_zeros((self.size,), np.uint8)
        self.address = self._memory.ctypes.data
        empty = {name: np.empty((0,) * f.dimensions) for name, (_, f) in self.layout.items() if f.dimensions}
        for name, value in (empty | values).items():
            offset, field = self.layout[name]
            if field.dimensions:
                value = np.ascontiguousarray(value, field.dtype)
                words = (value.ctypes.data, *value.shape, 0)[:3]
                np.ndarray(3, np.int64, self._memory, offset)[:] = words
            else:
                np.ndarray(field.shape, field.dtype, self._memory, offset)[...] = value
            setattr(self, name, value)

    @property
    def nbytes(self) -> int:
        return sum(value.nbytes for value in vars(self).values() if isinstance(value, np.ndarray))


class _Pointer(types.Type):
    def __init__(self, name: str, layout: dict[str, tuple[int, Field]]) -> None:
        self.layout = layout
        super().__init__(name)


class View(types.Type):
    def __init__(self, element: types.Type, dimensions: int) -> None:
        self.element, self.dimensions = element, dimensions
        super().__init__(f"View({element}, {dimensions})")


register_model(_Pointer)(models.OpaqueModel)


@register_model(View)
class _ViewModel(models.StructModel):
    def __init__(self, manager: Any, view: View) -> None:
        members = [("first", types.CPointer(view.element)), ("rows", types.int64), ("columns", types.int64)]
        super().__init__(manager, view, members)


def struct_at(struct: type[Struct]) -> Callable[[int], Any]:
    """A function for compiled code, from an address to the struct there."""
    pointer = _Pointer(struct.__name__, struct.layout)

    def lower(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(pointer))

    return intrinsic(lambda typing, address: (pointer(types.int64), lower))


def record_in(name: str, dtype: np.dtype) -> Callable[[Array], Any]:
    """A function for compiled code, from a flat view to the struct that has this structured dtype."""
    fields: Any = dtype.fields
    pointer = _Pointer(name, {key: (at, Field(kind.base, kind.shape)) for key, (kind, at) in fields.items()})

    def lower(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.bitcast(builder.extract_value(arguments[0], 0), context.get_value_type(pointer))

    return intrinsic(lambda typing, row: (pointer(row), lower))


@intrinsic
def view(typing: Any, array: Any) -> Any:
    """Of a contiguous NumPy array, for as long as that lasts."""
    result = View(array.dtype, array.ndim)

    def lower(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        whole = context.make_array(array)(context, builder, arguments[0])
        shape = [builder.extract_value(whole.shape, axis) for axis in range(array.ndim)]
        return _view(context, builder, result, whole.data, shape)

    return result(array), lower


@intrinsic
def part(typing: Any, vector: Any, first: Any, length: Any) -> Any:
    """`vector[first : first + length]`."""

    def lower(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        start = builder.gep(builder.extract_value(arguments[0], 0), [arguments[1]], inbounds=True)
        return _view(context, builder, vector, start, [arguments[2]])

    return vector(vector, types.int64, types.int64), lower


def _view(context: Any, builder: Any, kind: View, first: Any, shape: list[Any]) -> Any:
    value = context.get_value_type(kind)(ir.Undefined)
    for place, member in enumerate([first, *shape]):
        value = builder.insert_value(value, member, place)
    return value


def _type_of(field: Field) -> Any:
    element, dimensions = from_dtype(np.dtype(field.dtype)), field.dimensions or len(field.shape)
    return View(element, dimensions) if dimensions else element


def _place(builder: Any, struct: Any, offset: int, content: Any) -> Any:
    return builder.bitcast(builder.gep(struct, [_WORD(offset)], inbounds=True), content.as_pointer())


@infer_getattr
class _FieldTypes(AttributeTemplate):
    key = _Pointer

    def generic_resolve(self, pointer: _Pointer, name: str) -> Any:  # type: ignore[override]
        return _type_of(pointer.layout[name][1]) if name in pointer.layout else None


@lower_getattr_generic(_Pointer)
def _get_field(context: Any, builder: Any, pointer: _Pointer, struct: Any, name: str) -> Any:
    offset, field = pointer.layout[name]
    kind = _type_of(field)
    if field.shape:
        first = _place(builder, struct, offset, context.get_value_type(kind.element))
        return _view(context, builder, kind, first, [_WORD(length) for length in field.shape])
    value = builder.load(_place(builder, struct, offset, context.get_value_type(kind)))
    if field.dimensions:
        # An array never moves, so a loop need not fetch its address again after each store.
        value.set_metadata("invariant.load", builder.module.add_metadata([]))
    return value


@lower_setattr_generic(_Pointer)
def _set_field(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    offset, field = signature.args[0].layout[name]
    value = context.cast(builder, arguments[1], signature.args[1], _type_of(field))
    builder.store(value, _place(builder, arguments[0], offset, value.type))


def _item_type(kind: Any, index: Any) -> types.Type | None:
    if not isinstance(kind, View) or not isinstance(index, types.Integer | types.BaseTuple):
        return None
    is_row = kind.dimensions == 2 and isinstance(index, types.Integer)
    return View(kind.element, 1) if is_row else kind.element


def _item_place(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    (kind, index_type), (array, index) = signature.args[:2], arguments[:2]
    pairs = [(index, index_type)]
    if not isinstance(index_type, types.Integer):
        pairs = [(builder.extract_value(index, axis), each) for axis, each in enumerate(index_type)]
    first, *rest = (context.cast(builder, value, each, types.int64) for value, each in pairs)
    if kind.dimensions == 2:
        first = builder.mul(first, builder.extract_value(array, 2))
    offset = builder.add(first, rest[0]) if rest else first
    return builder.gep(builder.extract_value(array, 0), [offset], inbounds=True)


type_callable(len)(lambda _: lambda kind: types.int64 if isinstance(kind, View) else None)
type_callable(operator.getitem)(lambda _: _item_type)
type_callable(operator.setitem)(lambda _: lambda kind, index, value: _item_type(kind, index) and types.none)


@lower_builtin(len, View)
def _length(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.extract_value(arguments[0], 1)


@lower_builtin(operator.getitem, View, types.Any)
def _get_item(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    place = _item_place(context, builder, signature, arguments)
    if isinstance(signature.return_type, View):
        return _view(context, builder, signature.return_type, place, [builder.extract_value(arguments[0], 2)])
    return builder.load(place)


@lower_builtin(operator.setitem, View, types.Any, types.Any)
def _set_item(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    value = context.cast(builder, arguments[2], signature.args[2], signature.args[0].element)
    builder.store(value, _item_place(context, builder, signature, arguments))
    return context.get_dummy_value()
