"""Writes LLVM's assembly language, with values that take Python's operators.

A value is *wide*, a vector with one run to each lane, or a scalar that the lanes share. Lanes never
mix and no operation is reordered, so a run's bits depend neither on its neighbours nor on their
number. The text holds only numbers and names of our own.
"""

import struct
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

FLOAT, WORD, MASK, POINTER = "double", "i64", "i1", "ptr"
_SUFFIXES = {FLOAT: "f64", WORD: "i64"}


class Module:
    """Functions, for vectors of `lanes` lanes."""

    def __init__(self, lanes: int):
        self.lanes = lanes
        self.parts: dict[str, str] = {}

    def text(self) -> str:
        """The whole source."""
        return "\n".join([*self.parts.values(), '!0 = !{!"branch_weights", i32 1, i32 1000}'])


class Register:
    """The result of an instruction."""

    __slots__ = ("code", "kind", "name", "wide")

    def __init__(self, code: "FunctionWriter", name: str, kind: str, wide: bool):
        self.code, self.name, self.kind, self.wide = code, name, kind, wide

    def __str__(self) -> str:
        return f"{self.code.type(self.kind, self.wide)} {self.name}"

    def __neg__(self) -> "Register":
        return self.code.emit(FLOAT, self.wide, f"fneg {self}")


def _define_operators() -> None:
    def operator(on_floats: str, on_words: str, reflected: bool) -> Callable[..., Register]:
        def apply(self: Register, other: Any) -> Register:
            a, b = self.code.alike(*((other, self) if reflected else (self, other)))
            instruction = on_floats if a.kind == FLOAT else on_words
            kind = MASK if "cmp" in instruction else a.kind
            return self.code.emit(kind, a.wide, f"{instruction} {a}, {b.name}")

        return apply

    arithmetic = {name: (f"f{name}", name) for name in ("add", "sub", "mul")}
    arithmetic |= {name: ("", name) for name in ("and", "or", "xor")}
    arithmetic |= {"truediv": ("fdiv", ""), "lshift": ("", "shl"), "rshift": ("", "lshr")}
    for name, instructions in arithmetic.items():
        setattr(Register, f"__{name}__", operator(*instructions, False))
        setattr(Register, f"__r{name}__", operator(*instructions, True))
    tests = {name: (f"fcmp o{name}", f"icmp s{name}") for name in ("lt", "le", "gt", "ge")}
    tests |= {"eq": ("fcmp oeq", "icmp eq"), "ne": ("fcmp une", "icmp ne")}
    for name, instructions in tests.items():
        setattr(Register, f"__{name}__", operator(*instructions, False))


_define_operators()


class StackSlot:
    """A value that a loop or a branch can change."""

    def __init__(self, first: Any):
        self._like, self._place = first, first.code.allocate(1, first.wide, first.kind)
        self.set(first)

    def get(self) -> Any:
        return self._like.code.load(self._place, 0, self._like.wide, self._like.kind)

    def set(self, value: Any) -> None:
        self._like.code.store(self._like.code.alike(value, self._like)[0], self._place, 0)


class FunctionWriter:
    """One function. `arguments` are its parameters, each of a kind and wide or not."""

    def __init__(self, module: Module, parameters: Sequence[tuple[str, bool]]):
        self.module, self.lanes = module, module.lanes
        self._head: list[str] = []
        self._lines: list[str] = []
        self._count = 0
        self.arguments: list[Any] = [
            Register(self, f"%a{i}", *parameter) for i, parameter in enumerate(parameters)
        ]

    def finish(self, name: str, result: Any = None, linkage: str = "internal") -> None:
        """Add the function to its module."""
        returned = "void" if result is None else self.type(result.kind, result.wide)
        parameters = ", ".join(map(str, self.arguments))
        header = f"define {linkage} {returned} @{name}({parameters}) nounwind {{"
        last = f"ret {'void' if result is None else result}"
        self.module.parts[name] = "\n".join([header, *self._head, *self._lines, last, "}"])

    def type(self, kind: str, wide: bool) -> str:
        return f"<{self.lanes} x {kind}>" if wide else kind

    def _fresh(self) -> str:
        self._count += 1
        return f"v{self._count}"

    def line(self, text: str) -> None:
        self._lines.append(text)

    def emit(self, kind: str, wide: bool, instruction: str) -> Any:
        name = f"%{self._fresh()}"
        self._lines.append(f"{name} = {instruction}")
        return Register(self, name, kind, wide)

    def value(self, given: Any, kind: str = FLOAT, wide: bool = False) -> Any:
        """A Python number or a value, made wide if that is asked."""
        if not isinstance(given, Register):
            bits = struct.unpack("Q", struct.pack("d", given))[0] if kind == FLOAT else given
            text = f"0x{bits:016X}" if kind == FLOAT else str((int(bits) + 2**63) % 2**64 - 2**63)
            return Register(self, f"splat ({kind} {text})" if wide else text, kind, wide)
        if given.wide or not wide:
            return given
        vector = self.type(given.kind, True)
        first = self.emit(given.kind, True, f"insertelement {vector} poison, {given}, i32 0")
        zeros = f"<{self.lanes} x i32> zeroinitializer"
        return self.emit(given.kind, True, f"shufflevector {first}, {vector} poison, {zeros}")

    def alike(self, *given: Any, wide: bool = False) -> list[Any]:
        """Numbers and values, all of one type."""
        values = [item for item in given if isinstance(item, Register)]
        wide = wide or any(value.wide for value in values)
        return [self.value(item, values[0].kind if values else FLOAT, wide) for item in given]

    def convert(self, instruction: str, value: Any, kind: str) -> Any:
        return self.emit(
            kind, value.wide, f"{instruction} {value} to {self.type(kind, value.wide)}"
        )

    def call(self, name: str, args: Sequence[Any], like: Any = None, external: bool = False) -> Any:
        """Call a function whose result has the type of `like`."""
        returned = "void" if like is None else self.type(like.kind, like.wide)
        if external:
            types = ", ".join(self.type(arg.kind, arg.wide) for arg in args)
            self.module.parts[name] = f"declare {returned} @{name}({types})"
        text = f"call {returned} @{name}({', '.join(map(str, args))})"
        return self.line(text) if like is None else self.emit(like.kind, like.wide, text)

    def subroutine(self, name: str, body: Callable[..., Any], *args: Any) -> Any:
        """`body(*args)`, out of line. It returns nothing, or a value like its last argument."""
        name += "_" + "".join("sv"[arg.wide] for arg in args)
        if name not in self.module.parts:
            inner = FunctionWriter(self.module, [(arg.kind, arg.wide) for arg in args])
            inner.finish(name, body(*inner.arguments))
        is_void = self.module.parts[name].startswith("define internal void")
        return self.call(name, args, None if is_void else args[-1])

    def allocate(self, count: int, wide: bool, kind: str = FLOAT) -> Any:
        name = f"%{self._fresh()}"
        self._head.append(f"{name} = alloca [{count} x {self.type(kind, wide)}], align 64")
        return Register(self, name, POINTER, False)

    def skip(self, pointer: Any, count: Any, wide: bool = False, kind: str = FLOAT) -> Any:
        """The address `count` values further on."""
        if isinstance(count, int) and count == 0:
            return pointer
        step = f"{self.type(kind, wide)}, {pointer}, {self.value(count, WORD)}"
        return self.emit(POINTER, False, f"getelementptr inbounds {step}")

    def load(self, pointer: Any, index: Any, wide: bool = False, kind: str = FLOAT) -> Any:
        place = self.skip(pointer, index, wide, kind)
        return self.emit(kind, wide, f"load {self.type(kind, wide)}, {place}, align 8")

    def store(self, value: Any, pointer: Any, index: Any) -> None:
        self.line(f"store {value}, {self.skip(pointer, index, value.wide, value.kind)}, align 8")

    def _label(self, name: str) -> None:
        self._lines += [f"br label %{name}", f"{name}:"]

    @contextmanager
    def when(self, test: Any, rarely: bool = False) -> Iterator[None]:
        inside, after = self._fresh(), self._fresh()
        self.line(f"br {test}, label %{inside}, label %{after}{', !prof !0' * rarely}\n{inside}:")
        yield
        self._label(after)

    def leave_if(self, test: Any) -> None:
        """Return from a function that has no result."""
        with self.when(test, rarely=True):
            self.line(f"ret void\n{self._fresh()}:")

    def repeat(self, body: Callable[[], Any]) -> None:
        """Run `body` once, and again while the test that it returns holds."""
        top, after = self._fresh(), self._fresh()
        self._label(top)
        self.line(f"br {body()}, label %{top}, label %{after}\n{after}:")

    @contextmanager
    def loop(self, end: Any, start: Any = 0) -> Iterator[Any]:
        """Count from `start` up to `end`, which must be greater."""
        counter, top, after = StackSlot(self.value(start, WORD)), self._fresh(), self._fresh()
        self._label(top)
        yield (index := counter.get())
        counter.set(following := index + 1)
        self.line(f"br {following < end}, label %{top}, label %{after}\n{after}:")


def _code_of(args: Sequence[Any]) -> FunctionWriter:
    return next(arg.code for arg in args if isinstance(arg, Register))


def _intrinsic(name: str) -> Callable[..., Any]:
    def apply(*args: Any) -> Any:
        code = _code_of(args)
        first, *_ = values = code.alike(*args)
        suffix = f"v{code.lanes}" * first.wide + _SUFFIXES[first.kind]
        return code.call(f"llvm.{name}.{suffix}", values, first, external=True)

    return apply


fma, sqrt, fabs, copysign = map(_intrinsic, ("fma", "sqrt", "fabs", "copysign"))
multiply_add = _intrinsic("fmuladd")  # `fma` where the processor has it, and else two roundings
floor, ceil, rint, trunc = map(_intrinsic, ("floor", "ceil", "rint", "trunc"))


def where(test: Any, then: Any, otherwise: Any) -> Any:
    a, b = test.code.alike(then, otherwise, wide=test.wide)
    return test.code.emit(a.kind, a.wide, f"select {test}, {a}, {b}")


def as_bits(value: Any) -> Any:
    """The bits of a float: a value's, or a Python number's."""
    if isinstance(value, Register):
        return value.code.convert("bitcast", value, WORD)
    return struct.unpack("Q", struct.pack("d", value))[0]


def as_floats(bits: Any) -> Any:
    return bits.code.convert("bitcast", bits, FLOAT)


def any_lane(test: Any) -> Any:
    if not test.wide:
        return test
    packed = f"i{test.code.lanes}"
    return test.code.emit(packed, False, f"bitcast {test} to {packed}") != 0


def lane_of(value: Any, lane: Any) -> Any:
    place = value.code.value(lane, WORD)
    return value.code.emit(value.kind, False, f"extractelement {value}, {place}")


def with_lane(vector: Any, lane: Any, value: Any) -> Any:
    place = vector.code.value(lane, WORD)
    return vector.code.emit(vector.kind, True, f"insertelement {vector}, {value}, {place}")


def pairs_at(addresses: Sequence[Any]) -> list[Any]:
    """The float at each lane's address, and the one after it. It takes half as many loads."""
    code = addresses[0].code
    lanes, halves, kind = code.lanes, [code.value(0.0, FLOAT, True)] * 2, f"<2 x {FLOAT}>"
    for lane, address in enumerate(addresses):  # even lanes' pairs in one vector, odd in another
        half, pair = halves[lane % 2], code.emit(kind, False, f"load {kind}, {address}, align 8")
        args = half, pair, code.value(lane // 2 * 2, WORD)
        halves[lane % 2] = code.call(f"llvm.vector.insert.v{lanes}f64.v2f64", args, half, True)
    shuffle = f"shufflevector {halves[0]}, {halves[1]}, <{lanes} x i32>"
    orders = ([f"i32 {j % 2 * lanes + j // 2 * 2 + i}" for j in range(lanes)] for i in (0, 1))
    return [code.emit(FLOAT, True, f"{shuffle} <{', '.join(order)}>") for order in orders]


def indices_below(value: Any, limit: int) -> list[Any]:
    """Each lane's number as a scalar integer from 0 to `limit - 1`, whatever it was."""
    code, wide = value.code, value.wide
    inside = (value >= 0.0) & (value < float(limit))
    whole = code.convert("fptosi", where(inside, value, 0.0), "i32")
    if not wide:
        return [whole]
    kind = f"<{code.lanes // 2} x {WORD}>"  # taking a lane out is slow, so take two at once
    pairs = f"{kind} {code.emit(WORD, False, f'bitcast {whole} to {kind}').name}"
    words = [
        code.emit(WORD, False, f"extractelement {pairs}, i32 {i}") for i in range(code.lanes // 2)
    ]
    return [half for word in words for half in (word & 0xFFFFFFFF, word >> 32)]
