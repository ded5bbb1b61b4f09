"""Write a `Procedure` as an LLVM function that takes one item as far as its next kernel.

`@decide(arrays, item, resumption)` reads an address, an item stride and a row stride for each array
from `arrays`. It goes on at the block whose index lies at `resumption`, leaves there the block to
follow the kernel, and returns that kernel's position in `Procedure.calls` plus 1, or -1 at the end.
"""

from collections.abc import Sequence

from ...expression import Expr, Scalar
from ...procedure import Block, Place, Procedure
from .arithmetic import Arithmetic

_TYPES = {"real": "double", "flag": "i8", "count": "i64"}


class DecisionWriter(Arithmetic):
    """Fuses no products with sums, so that its decisions are exactly those of tensors."""

    def __init__(self, procedure: Procedure, arrays: Sequence[str]) -> None:
        super().__init__(lanes=1)
        self._calls = procedure.calls
        self.lines += ["define internal i64 @decide(ptr %table, i64 %item, ptr %resumption) {"]
        self.lines += ["entry:"]
        self._positions = {name: i for i, name in enumerate(arrays)}
        resumed = [
            block.following.index for block in procedure.blocks if block.call and block.following
        ]
        cases = " ".join(f"i64 {index}, label %block{index}" for index in resumed)
        self.lines += [
            f"switch i64 {self._emit('load i64, ptr %resumption')}, label %block0 [{cases}]"
        ]
        for block in procedure.blocks:
            self._block(block)
        self.lines += ["}"]

    def _block(self, block: Block) -> None:
        self.lines += [f"block{block.index}:"]
        self.names = {}
        # Everything is computed before anything is stored, since loads are made where first needed.
        condition = self._flag(block.condition) if block.taken else None
        stores = [(self._pointer(place), self._typed(place, x)) for place, x in block.stores()]
        for place, row, value in block.entries:
            stride = self._word(3 * self._positions[place.array] + 2)
            offset = self._emit(f"mul i64 {self._integer(row)}, {stride}")
            stores.append((self._offset(self._pointer(place), offset), self._typed(place, value)))
        self.lines += [f"store {value}, ptr {pointer}" for pointer, value in stores]
        if block.following is None:
            self.lines += ["ret i64 -1"]
        elif block.call is not None:
            self.lines += [f"store i64 {block.following.index}, ptr %resumption"]
            self.lines += [f"ret i64 {self._calls.index(block.call) + 1}"]
        elif block.taken is None:
            self.lines += [f"br label %block{block.following.index}"]
        else:
            labels = f"label %block{block.taken.index}, label %block{block.following.index}"
            self.lines += [f"br i1 {condition}, {labels}"]

    def _pointer(self, place: Place) -> str:
        kind = _TYPES[place.kind]
        if place.array not in self.names:
            position = 3 * self._positions[place.array]
            offset = self._emit(f"mul i64 %item, {self._word(position + 1)}")
            self.names[place.array] = self._offset(self._word(position, "ptr"), offset, kind)
        return self._offset(self.names[place.array], place.column, kind)

    def _read(self, leaf: Expr) -> str:
        _, place = leaf.label
        kind = _TYPES[place.kind]
        value = self._emit(f"load {kind}, ptr {self._pointer(place)}")
        return self._pack(
            [value if kind == "double" else self._emit(f"sitofp {kind} {value} to double")]
        )

    def _typed(self, place: Place, value: Scalar) -> str:
        if place.kind == "flag":
            return f"i8 {self._emit(f'zext i1 {self._flag(value)} to i8')}"
        if place.kind == "count":
            return f"i64 {self._integer(value)}"
        return f"double {self._unpack(self._real(value))[0]}"

    def _flag(self, value: Scalar) -> str:
        return self._emit(f"extractelement {self.truth} {self._truth(value)}, i32 0")

    def _integer(self, value: Scalar) -> str:
        return self._emit(f"fptosi double {self._unpack(self._real(value))[0]} to i64")
