"""A large value goes to Redis in pieces, whatever parts it comes in."""

import os
from uuid import uuid4

import pytest

from dagrun.limits import MIB
from dagrun.store.link import RedisLink
from dagrun.store.pieces import Pieces, pieces_in
from dagrun.store.storage import is_intact, joined
from dagrun.values.layout import Scattered


@pytest.mark.parametrize(
    "sizes",
    [[10], [MIB], [MIB + 1], [0, MIB - 1, 0, 1, 0], [5, 2 * MIB, 7], [70_000] * 40],
    ids=sum,
)
def test_the_parts_are_cut_into_whole_pieces_that_expire(shared_redis, sizes):
    link, name = RedisLink(shared_redis.url), uuid4().hex
    data = Scattered([os.urandom(size) for size in sizes])
    checksum = Pieces(link).write(name, data)
    *whole, last = pieces = list(Pieces(link).read(name, len(data)))
    assert all(len(piece) == MIB for piece in whole) and 0 < len(last) <= MIB
    assert link.call("HLEN", name) == pieces_in(len(data)) and link.call("TTL", name) > 0
    assert joined(pieces) == bytes(data) and is_intact(bytes(data), len(data), checksum)
    link.close()
