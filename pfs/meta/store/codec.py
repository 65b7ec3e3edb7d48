"""Inodes as stored: msgpack arrays of their fields. The recipe is another, nested as bytes."""

from functools import lru_cache

import msgspec

from pfs.core.inode import Inode
from pfs.core.recipe import Recipe

_FIELDS = Inode.__struct_fields__
_RECIPE, _WRITTEN = _FIELDS.index("recipe"), _FIELDS.index("written")
_Pairs = tuple[tuple[int, int], ...]
_RecipeRow = tuple[int, int, tuple[tuple[int, ...], ...], int, int, _Pairs, _Pairs, int]
_decode_recipe_row = msgspec.msgpack.Decoder(_RecipeRow).decode


def encode_inode(inode: Inode) -> bytes:
    values = list(msgspec.structs.astuple(inode))
    if inode.recipe is not None:
        values[_RECIPE] = _encode_recipe(inode.recipe)
    return msgspec.msgpack.encode(values)


def decode_inode(body: bytes) -> Inode:
    values = msgspec.msgpack.decode(body)
    values[_WRITTEN] = tuple(values[_WRITTEN])
    if values[_RECIPE] is not None:
        values[_RECIPE] = _decode_recipe(values[_RECIPE])
    return Inode(*values)


# Most files share one of a few recipes.
@lru_cache(1024)
def _encode_recipe(recipe: Recipe) -> bytes:
    return msgspec.msgpack.encode(msgspec.structs.astuple(recipe))


@lru_cache(1024)
def _decode_recipe(body: bytes) -> Recipe:
    return Recipe(*_decode_recipe_row(body))
