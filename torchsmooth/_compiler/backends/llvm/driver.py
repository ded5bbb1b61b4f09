"""The machine code that `Scheduler` runs: it fills lanes with waiting items, and calls kernels."""

import functools

from ...procedure import Procedure
from . import machine_code
from .arithmetic import LIKELY
from .decisions import DecisionWriter
from .kernel import load

MOST_LANES = 8
_MOST_ARRAYS = 24  # of one kernel

# A call's descriptor: the addresses of its code for one lane and for many, or 0 if that is not
# compiled yet; the number of its arrays; and for each its position and an offset in bytes.
DESCRIPTOR = 3 + 2 * _MOST_ARRAYS

# The table holds: rows; lanes; the least number of unfinished items that is worth going on with;
# the most kernels to run; the addresses of the descriptors, and of each item's resumption and wish
# (0 before it has one); the arrays; and the items. On return, the scratch holds the number of
# unfinished items, or -1 if the work is to go on, and any call and variant that had no code.
_DRIVER = """
define void @{entry}(ptr %table, ptr %scratch, i64 %begin, i64 %end) {{
entry:
  %tally = alloca [{calls} x i64]
  %queues = alloca [{calls} x [{most_lanes} x i64]]
  %arguments = alloca [{arguments} x i64]
  {header}
  %arrays = getelementptr i64, ptr %table, i64 6
  %items = getelementptr [3 x i64], ptr %arrays, i64 {arrays}
  br label %tick
tick:
  %ticks = phi i64 [0, %entry], [%ticked, %run]
  store [{calls} x i64] zeroinitializer, ptr %tally
  %tired = icmp sge i64 %ticks, %patience
  br i1 %tired, label %leave, label %scan
scan:
  %at = phi i64 [%begin, %tick], [%next, %scanned]
  %waiting = phi i64 [0, %tick], [%waiting.1, %scanned]
  %best = phi i64 [0, %tick], [%best.1, %scanned]
  %most = phi i64 [0, %tick], [%most.1, %scanned]
  %full = icmp eq i64 %most, %lanes
  %more = icmp slt i64 %at, %end
  br i1 %full, label %choose, label %unfilled
unfilled:
  br i1 %more, label %look, label %exhausted
look:
  %next = add i64 %at, 1
  %item.at = getelementptr i64, ptr %items, i64 %at
  %item = load i64, ptr %item.at
  %resumption = getelementptr [2 x i64], ptr %states, i64 %item
  %wish.at = getelementptr i64, ptr %resumption, i64 1
  %old = load i64, ptr %wish.at
  %undecided = icmp eq i64 %old, 0
  br i1 %undecided, label %ask, label %decided
ask:
  %new = call i64 @decide(ptr %arrays, i64 %item, ptr %resumption)
  store i64 %new, ptr %wish.at
  br label %decided
decided:
  %wish = phi i64 [%old, %look], [%new, %ask]
  %finished = icmp slt i64 %wish, 0
  br i1 %finished, label %scanned, label %queue
queue:
  %call = sub i64 %wish, 1
  %tally.at = getelementptr i64, ptr %tally, i64 %call
  %ahead = load i64, ptr %tally.at
  %length = add i64 %ahead, 1
  store i64 %length, ptr %tally.at
  %queue.at = getelementptr [{most_lanes} x i64], ptr %queues, i64 %call, i64 %ahead
  store i64 %item, ptr %queue.at
  %longer = icmp sgt i64 %length, %most
  %best.0 = select i1 %longer, i64 %call, i64 %best
  %most.0 = select i1 %longer, i64 %length, i64 %most
  %waiting.0 = add i64 %waiting, 1
  br label %scanned
scanned:
  %waiting.1 = phi i64 [%waiting, %decided], [%waiting.0, %queue]
  %best.1 = phi i64 [%best, %decided], [%best.0, %queue]
  %most.1 = phi i64 [%most, %decided], [%most.0, %queue]
  br label %scan
exhausted:
  %few = icmp slt i64 %waiting, %least
  br i1 %few, label %leave, label %choose
choose:
  %wide.0 = icmp sgt i64 %most, 1
  %wide = zext i1 %wide.0 to i64
  %descriptor = getelementptr [{descriptor} x i64], ptr %descriptors, i64 %best
  %code.at = getelementptr ptr, ptr %descriptor, i64 %wide
  %code = load ptr, ptr %code.at
  %missing = icmp eq ptr %code, null
  br i1 %missing, label %leave, label %prepare
prepare:
  %count.at = getelementptr i64, ptr %descriptor, i64 2
  %count = load i64, ptr %count.at
  %pairs = getelementptr i64, ptr %descriptor, i64 3
  store i64 %rows, ptr %arguments
  %bindings = getelementptr i64, ptr %arguments, i64 1
  %chosen = getelementptr [3 x i64], ptr %bindings, i64 %count
  br label %bind
bind:
  %array = phi i64 [0, %prepare], [%array.1, %bind]
  %position.at = getelementptr [2 x i64], ptr %pairs, i64 %array, i64 0
  %offset.at = getelementptr [2 x i64], ptr %pairs, i64 %array, i64 1
  %position = load i64, ptr %position.at
  %offset = load i64, ptr %offset.at
  %source = getelementptr [3 x i64], ptr %arrays, i64 %position
  %binding = load [3 x i64], ptr %source
  %address = extractvalue [3 x i64] %binding, 0
  %shifted = add i64 %address, %offset
  %bound = insertvalue [3 x i64] %binding, i64 %shifted, 0
  %target = getelementptr [3 x i64], ptr %bindings, i64 %array
  store [3 x i64] %bound, ptr %target
  %array.1 = add i64 %array, 1
  %unbound = icmp slt i64 %array.1, %count
  br i1 %unbound, label %bind, label %seat
seat:
  %lane = phi i64 [0, %bind], [%lane.1, %seat]
  %seated.at = getelementptr [{most_lanes} x i64], ptr %queues, i64 %best, i64 %lane
  %seated = load i64, ptr %seated.at
  %lane.at = getelementptr i64, ptr %chosen, i64 %lane
  store i64 %seated, ptr %lane.at
  %granted = getelementptr [2 x i64], ptr %states, i64 %seated, i64 1
  store i64 0, ptr %granted
  %lane.1 = add i64 %lane, 1
  %standing = icmp slt i64 %lane.1, %most
  br i1 %standing, label %seat, label %run
run:
  call void %code(ptr %arguments, ptr %scratch, i64 0, i64 %most)
  %ticked = add i64 %ticks, 1
  br label %tick
leave:
  %left = phi i64 [-1, %tick], [%waiting, %exhausted], [-1, %choose]
  %wanted = phi i64 [-1, %tick], [-1, %exhausted], [%best, %choose]
  %variant = phi i64 [0, %tick], [0, %exhausted], [%wide, %choose]
  %wanted.at = getelementptr i64, ptr %scratch, i64 1
  %variant.at = getelementptr i64, ptr %scratch, i64 2
  store i64 %left, ptr %scratch
  store i64 %wanted, ptr %wanted.at
  store i64 %variant, ptr %variant.at
  ret void
}}
"""
_HEADER = {
    **dict.fromkeys(("rows", "lanes", "least", "patience"), "i64"),
    **dict.fromkeys(("descriptors", "states"), "ptr"),
}


@functools.lru_cache(maxsize=256)
def entry_for(procedure: Procedure, arrays: tuple[str, ...]) -> machine_code.Entry:
    """It does not depend on the model."""
    writer = DecisionWriter(procedure, arrays)
    header = [
        f"%{name}.at = getelementptr i64, ptr %table, i64 {i}\n"
        f"%{name} = load {kind}, ptr %{name}.at"
        for i, (name, kind) in enumerate(_HEADER.items())
    ]
    driver = _DRIVER.format(
        entry=machine_code.ENTRY,
        header="\n".join(header),
        arrays=len(arrays),
        calls=len(procedure.calls),
        most_lanes=MOST_LANES,
        arguments=1 + 3 * _MOST_ARRAYS + MOST_LANES,
        descriptor=DESCRIPTOR,
    )
    return load("\n".join([*sorted(writer.declarations), *writer.lines, driver, LIKELY]))
