"""What a compiled program launches, computes and moves, and an estimate of its time on an H100.

A kernel is charged one launch, plus the longer of the times for its products and for its memory
traffic. Arithmetic outside products is taken to hide behind that traffic.
"""

import math
import re
from collections import Counter
from typing import NamedTuple

from benchmarks.gpu import card

# These are assumptions, and no card has confirmed them.
LAUNCH = 4e-6  # Seconds.
HOST_WAIT = 2e-5  # Seconds for the host to read whether a loop goes on, or which branch to take.
SHARE_OF_PEAK = 0.7  # Of the flops and of the bandwidth.
PANEL = 64  # Columns that a factorisation or a substitution deals with in one launch's time.

_NO_KERNEL = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}
_NO_KERNEL |= {"after-all", "add-dependency"}
_COLLECTIVES = ("all-", "reduce-scatter", "collective-")
_PARTIAL_READS = {"slice", "dynamic-slice", "gather"}
_INSTRUCTION = re.compile(r"\s+(?:ROOT )?%(\S+) = (\(.*?\)|\S+) ([\w-]+)\(([^)]*)\)(.*)")


class Instruction(NamedTuple):
    name: str
    arrays: list  # The type and the shape of each result.
    operation: str
    operands: list
    attributes: str

    @property
    def bytes(self):
        bits = [int(re.sub(r"\D", "", kind) or 8) * math.prod(s) for kind, s in self.arrays]
        return sum(bits) / 8

    def find(self, pattern):
        found = re.search(pattern, self.attributes)
        return found[1] if found else ""

    def calls(self, role):
        return self.find(role + r"=%([^\s,]+)")


class Loop(NamedTuple):
    """A loop whose length is known only when it runs, or the longest branch of a conditional."""

    scope: str  # The innermost `jax.named_scope` or function around it.
    turn: Counter  # One turn of it.


class Census:
    """Of optimised HLO, as text."""

    def __init__(self, text):
        self._computations = {}
        for line in text.splitlines():
            if header := re.match(r"(ENTRY )?%(\S+) \(.*\{$", line):
                current = self._computations[header[2]] = {}
                if header[1]:
                    self._entry = header[2]
            elif self._computations and (found := _INSTRUCTION.match(line)):
                name, types, operation, operands, attributes = found.groups()
                arrays = [(t, _numbers(s)) for t, s in re.findall(r"(\w+)\[([\d,]*)\]", types)]
                operands = re.findall(r"%([^\s,]+)", operands)
                current[name] = Instruction(name, arrays, operation, operands, attributes)

    def total(self, turns=lambda loop: 1):
        """Launches, bytes, seconds, and flops by type. `turns(loop)` gives open loops' lengths."""
        return self._count(self._entry, turns)

    def loops(self):
        found = []
        self.total(lambda loop: found.append(loop) or 1)
        return found

    def _count(self, computation, turns):
        total, own = Counter(), self._computations[computation]
        for x in own.values():
            if x.operation == "while":
                turn = self._count(x.calls("body"), turns)
                if not (length := x.find(r'known_trip_count":\{"n":"(\d+)')):
                    turn += self._count(x.calls("condition"), turns) + Counter(seconds=HOST_WAIT)
                    length = turns(Loop(x.find(r'op_name="[^"]*?([^"/]*)/while"'), turn))
                total.update({key: float(length) * value for key, value in turn.items()})
            elif x.operation in ("conditional", "call"):
                names = [n for n in re.findall(r"%([^\s,}]+)", x.attributes) if n not in own]
                turn = max((self._count(n, turns) for n in names), key=lambda c: c["seconds"])
                chance = turns(Loop("branch", turn)) if x.operation == "conditional" else 1
                total.update({key: chance * value for key, value in turn.items()})
                total["seconds"] += HOST_WAIT * (x.operation == "conditional")
            elif x.operation not in _NO_KERNEL and not x.operation.endswith("-done"):
                total += self._kernel(x, own)
        return total

    def _kernel(self, x, own):
        inner = self._computations[x.calls("calls")] if x.operation == "fusion" else None
        flops, launches = Counter(), 1
        for step in inner.values() if inner else [x]:
            flops += _flops(step, inner or own)
        moved = _fused_bytes(inner) if inner else _plain_bytes(x, own)
        rates = dict(float64=card.FLOPS, float32=card.FLOPS, tf32=card.TF32_FLOPS)
        busy = max(sum(flops[kind] / rates[kind] for kind in flops), moved / card.BANDWIDTH)
        if x.operation.startswith(_COLLECTIVES):
            busy = x.bytes / card.LINK
        elif _routine(x) in ("potrf", "triangularSolve"):  # Panels wait for each other.
            launches = math.ceil(own[x.operands[0]].arrays[0][1][-1] / PANEL)
        seconds = launches * LAUNCH + busy / SHARE_OF_PEAK
        return flops + Counter(launches=1, bytes=moved, seconds=seconds)


def _numbers(text):
    return [int(number) for number in re.findall(r"\d+", text)]


def _routine(x):
    return x.find(r'custom_call_target="[^"]*(potrf|triangularSolve|conv|gemm|matmul)')


def _flops(x, own):
    routine = "gemm" if x.operation == "dot" else _routine(x)
    if not routine:
        return Counter()
    (kind, first), result = own[x.operands[0]].arrays[0], x.arrays[0][1]
    if routine == "potrf":
        flops = math.prod(first) * first[-1] / 3
    elif routine == "triangularSolve":
        flops = math.prod(result) * first[-1]
    elif routine == "conv":
        # Forward or backward, the three arrays are the image, the kernel and the output.
        arrays = [first, own[x.operands[1]].arrays[0][1], result]
        order = {"Input": (1, 0), "Filter": (2, 1)}.get(x.find(r"convBackward(\w+)"), (1, 2))
        kernel, output = (arrays[i] for i in order)
        channels = kernel[x.find(r"dim_labels=\w+_(\w+)->").index("o")]
        flops = 2 * math.prod(output) * math.prod(kernel) / channels
    else:
        summed = _numbers(x.find(r'lhs_contracting_dim\w*"?[=:][{\[]([^}\]]*)'))
        flops = 2 * math.prod(result) * math.prod(first[axis] for axis in summed)
    is_double, is_exact = kind in ("f64", "c128"), "highest" in x.attributes.lower()
    is_exact |= routine in ("potrf", "triangularSolve")
    name = "float64" if is_double else "float32" if is_exact else "tf32"
    return Counter({name: flops * (4 if kind.startswith("c") else 1)})


def _plain_bytes(x, own):
    if x.operation in _PARTIAL_READS:
        return 2 * x.bytes
    if x.operation == "dynamic-update-slice":
        return 2 * own[x.operands[1]].bytes
    results = x._replace(arrays=x.arrays[:1]) if x.operation == "custom-call" else x
    return results.bytes + sum(own[name].bytes for name in set(x.operands))


def _fused_bytes(inner):
    """An array that is only sliced is read in part, and one that is updated is written in part."""
    users = {name: [] for name in inner}
    for x in inner.values():
        for name in x.operands:
            users[name].append(x)

    def read(x):
        def by(user):
            if user.operation == "bitcast" and users[user.name]:
                return read(user)
            if user.operands[0] != x.name:
                return x.bytes
            if user.operation in _PARTIAL_READS:
                return user.bytes
            return 0 if user.operation in ("dynamic-update-slice", "scatter") else x.bytes

        return min(x.bytes, sum(map(by, users[x.name])))

    def written(x):
        if x.operation in ("tuple", "bitcast"):
            return sum(written(inner[name]) for name in x.operands)
        update = {"dynamic-update-slice": 1, "scatter": -1}.get(x.operation)
        return x.bytes if update is None else inner[x.operands[update]].bytes

    parameters = [x for x in inner.values() if x.operation == "parameter"]
    return sum(map(read, parameters)) + written([*inner.values()][-1])
