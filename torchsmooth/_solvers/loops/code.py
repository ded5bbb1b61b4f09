"""Write functions of LLVM IR with Python's `for` and `with`."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Hashable, Iterator, Sequence

from .values import POINTER, REAL, TRUTH, WORD, Matrix, Operand, Value, kind_of, text, typed


class Code:
    """A module under construction, whose vectors have `lanes` doubles.

    If `unrolled`, loops over Python numbers run while it is written, and routines are inlined.
    """

    def __init__(self, lanes: int, unrolled: bool) -> None:
        self.lanes, self.unrolled, self.vector = lanes, unrolled, f"<{lanes} x double>"
        self.routines: dict[Hashable, str] = {}
        self._definitions: dict[str, None] = {}
        self._lines: list[str] = []
        self._numbers = itertools.count()

    def __str__(self) -> str:
        return "\n".join(self._definitions)

    def emit(self, kind: str, instruction: str) -> Value:
        name = f"%v{next(self._numbers)}"
        self._lines.append(instruction if kind == "void" else f"{name} = {instruction}")
        return Value(self.emit, kind, name)

    def constant(self, kind: str, spelling: str = "zeroinitializer") -> Value:
        return Value(self.emit, kind, spelling)

    @contextlib.contextmanager
    def function(self, header: str, kinds: Sequence[str]) -> Iterator[list[Value]]:
        """Define one, such as `void @name`, and give its arguments."""
        arguments = [self.constant(kind, f"%a{i}") for i, kind in enumerate(kinds)]
        outer, self._lines = self._lines, []
        yield arguments
        first = f"define {header}({', '.join(map(typed, arguments))}) nounwind {{"
        self._definitions["\n".join([first, *self._lines, "ret void", "}"])] = None
        self._lines = outer

    def intrinsic(self, name: str, kind: str, *arguments: Operand) -> Value:
        self._definitions[f"declare {kind} @llvm.{name}({', '.join(map(kind_of, arguments))})"] = (
            None
        )
        return self.emit(kind, f"call {kind} @llvm.{name}({', '.join(map(typed, arguments))})")

    def math(self, name: str, x: Value) -> Value:
        return self.intrinsic(f"{name}.f64", REAL, x)

    # Memory.

    def local(self, words: int) -> Value:
        """Memory that becomes registers, as long as all offsets into it are constants."""
        name = f"%v{next(self._numbers)}"
        self._lines.insert(0, f"{name} = alloca [{words} x double], align 8")
        return self.constant(POINTER, name)

    def load(self, address: Value, kind: str = REAL) -> Value:
        return self.emit(kind, f"load {kind}, {typed(address)}, align 8")

    def store(self, address: Value, value: Operand) -> None:
        self.emit("void", f"store {typed(value)}, {typed(address)}, align 8")

    def load_first(self, address: Value, count: Operand) -> Value:
        """A vector that is zero past `count` lanes, where memory is not read."""
        name, mask = f"masked.load.v{self.lanes}f64.p0", self.lanes_before(count)
        alignment, zero = self.constant("i32", "8"), self.constant(self.vector)
        return self.intrinsic(name, self.vector, address, alignment, mask, zero)

    def store_first(self, address: Value, vector: Value, count: Operand) -> None:
        name, mask = f"masked.store.v{self.lanes}f64.p0", self.lanes_before(count)
        self.intrinsic(name, "void", vector, address, self.constant("i32", "8"), mask)

    # Vectors and choices.

    def spread(self, scalar: Operand) -> Value:
        kind = f"<{self.lanes} x {kind_of(scalar)}>"
        one = self.emit(kind, f"insertelement {kind} poison, {typed(scalar)}, i64 0")
        return self.shuffle(one, one, [0] * self.lanes)

    def shuffle(self, first: Value, second: Value, lanes: Sequence[int]) -> Value:
        mask = f"<{self.lanes} x i32> <{', '.join(f'i32 {lane}' for lane in lanes)}>"
        return self.emit(first.kind, f"shufflevector {typed(first)}, {typed(second)}, {mask}")

    def lanes_before(self, count: Operand) -> Value:
        numbers = ", ".join(f"i64 {lane}" for lane in range(self.lanes))
        return self.constant(f"<{self.lanes} x i64>", f"<{numbers}>") < self.spread(count)

    def bits(self, mask: Value) -> Value:
        """A word with one bit for each true lane; the first lane is the lowest."""
        packed = self.emit(f"i{self.lanes}", f"bitcast {typed(mask)} to i{self.lanes}")
        return self.emit(WORD, f"zext {typed(packed)} to i64")

    def select(self, condition: Operand, yes: Operand, no: Operand) -> Operand:
        if isinstance(condition, bool):
            return yes if condition else no
        return self.emit(kind_of(yes), f"select {typed(condition)}, {typed(yes)}, {typed(no)}")

    def least(self, first: Operand, second: Operand) -> Operand:
        return self.select(first < second, first, second)

    def negated(self, condition: Operand) -> Operand:
        return self.select(condition, False, True)

    # Control.

    @contextlib.contextmanager
    def when(self, condition: Operand) -> Iterator[None]:
        label = f"b{next(self._numbers)}"
        self._lines += [f"br {TRUTH} {text(condition)}, label %{label}, label %{label}.end"]
        self._lines += [f"{label}:"]
        yield
        self._lines += [f"br label %{label}.end", f"{label}.end:"]

    @contextlib.contextmanager
    def as_long_as(self, condition: Callable[[], Value]) -> Iterator[None]:
        label = f"b{next(self._numbers)}"
        self._lines += [f"br label %{label}", f"{label}:"]
        with self.when(condition()):
            yield
            self._lines += [f"br label %{label}", f"{label}.unreachable:"]

    def range(
        self,
        first: Operand,
        end: Operand,
        step: int = 1,
        only_while: Callable[[], Value] | None = None,
    ) -> Iterator[Operand]:
        """Like Python's, with a positive step. The body may not `break`."""
        if self.unrolled and isinstance(first, int) and isinstance(end, int):
            yield from range(first, end, step)
            return
        counter = Variable(self, first)
        with self.as_long_as(lambda: (counter.get() < end) & (not only_while or only_while())):
            index = counter.get()
            yield index
            counter.set(index + step)


class Variable:
    """A value that can change in loops and branches."""

    def __init__(self, code: Code, first: Operand) -> None:
        self._code, self._kind = code, kind_of(first)
        self._address = code.local(code.lanes if self._kind == code.vector else 1)
        self.set(first)

    def get(self) -> Value:
        return self._code.load(self._address, self._kind)

    def set(self, value: Operand) -> None:
        self._code.store(self._address, value)


def routine(write: Callable[..., None]) -> Callable[..., None]:
    """Make `write(code, *operands and matrices)` a function of the module, which is written once.

    Arguments by keyword stay Python's, and each choice of them gets a function of its own.
    """

    @functools.wraps(write)
    def call(code: Code, *arguments: Operand, **options: Hashable) -> None:
        if code.unrolled:
            return write(code, *arguments, **options)
        flat = [x for one in arguments for x in (one if isinstance(one, Matrix) else [one])]
        key = write, *options.items()
        if key not in code.routines:
            header = code.routines[key] = f"fastcc void @{write.__name__}{len(code.routines)}"
            with code.function(f"internal {header}", [kind_of(x) for x in flat]) as given:
                own = iter(given)
                rebuilt = [
                    Matrix(*itertools.islice(own, 3)) if isinstance(one, Matrix) else next(own)
                    for one in arguments
                ]
                write(code, *rebuilt, **options)
        code.emit("void", f"call {code.routines[key]}({', '.join(map(typed, flat))})")

    return call
