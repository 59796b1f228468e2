"""Which shift each side takes next: from the user's lists, from a strategy, or as a replay."""

from __future__ import annotations

from collections import defaultdict, deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from .._adi.problem import OTHER_SIDE
from .._adi.side import Side
from .._base.arrays import shift_list, steps_of
from .._errors import InputError
from ..shifts._names import BY_NAME
from ..shifts._state import Memory, State


@dataclass(frozen=True)
class ShiftLists:
    """The user's shifts for each side, cycled."""

    lists: dict[str, list[complex]]
    #: How many shifts each side had taken when these were given.
    offsets: dict[str, int]

    def next_for(self, side: Side) -> complex:
        shifts = self.lists[side.name]
        return shifts[(len(side.shifts) - self.offsets.get(side.name, 0)) % len(shifts)]


def as_plan(shifts: Any, taken: dict[str, int]) -> Any:
    """The `shifts` option as a strategy or as `ShiftLists`."""
    if isinstance(shifts, type):
        raise InputError(f"shifts is the class {shifts.__name__}; pass an instance of it")
    if isinstance(shifts, ShiftLists) or hasattr(shifts, "next_shifts"):
        return shifts
    if isinstance(shifts, str):
        if shifts not in BY_NAME:
            raise InputError(f"unknown shifts {shifts!r}; the strategies are {', '.join(BY_NAME)}")
        return BY_NAME[shifts]()
    if not isinstance(shifts, Mapping):
        return ShiftLists(dict.fromkeys("PQ", shift_list(shifts, "shifts")), taken)
    if set(shifts) != {"alpha", "beta"}:
        raise InputError(f'shifts must have the keys "alpha" and "beta", not {list(shifts)}')
    keys = {"P": "alpha", "Q": "beta"}
    lists = {side: shift_list(shifts[key], f'shifts["{key}"]') for side, key in keys.items()}
    return ShiftLists(lists, taken)


class Schedule:
    """The shifts of one run. Sides that share shifts also share a queue and a strategy's memory."""

    def __init__(self, plan: Any, sides: dict[str, Side], *, shared: bool) -> None:
        self.plan, self._sides, self._shared = plan, sides, shared
        self._queues: dict[str, deque[complex]] = defaultdict(deque)
        self._memories: dict[str, Memory] = defaultdict(Memory)

    def _key(self, side: Side) -> str:
        return "both" if self._shared else side.name

    def keeps_factorizations(self, side: Side) -> bool:
        """Whether a shift may come again."""
        return self._memories[self._key(side)].keeps_factorizations

    def must_choose(self, side: Side) -> bool:
        """Whether no shift is waiting for this side."""
        return not self._queues[self._key(side)]

    def next_shifts(
        self, due: list[Side], state_for: Callable[[list[Side], Memory], State]
    ) -> list[tuple[Side, complex]]:
        """A shift for each side in `due`, all of which have taken equally many steps."""
        if isinstance(self.plan, ShiftLists):
            return [(side, side.plant.usable(self.plan.next_for(side))) for side in due]
        chosen = []
        for group in [due] if self._shared else [[side] for side in due]:
            name = self._key(group[0])
            shift = self._missed(group[0])
            if shift is None:
                if not self._queues[name]:
                    answer = self.plan.next_shifts(state_for(group, self._memories[name]))
                    source = f"the shifts of the strategy {type(self.plan).__name__}"
                    self._queues[name].extend(shift_list(answer, source))
                shift = self._queues[name].popleft()
                for side in group:
                    shift = side.plant.usable(shift)
            chosen += [(side, shift) for side in group]
        return chosen

    def _missed(self, side: Side) -> complex | None:
        """The shift that the other side took at this side's step, if it is ahead."""
        other = self._sides.get(OTHER_SIDE[side.name]) if self._shared else None
        behind = side.steps
        for shift in other.shifts if other else ():
            if behind == 0:
                return shift
            behind -= steps_of(shift)
            if behind < 0:
                # In the middle of a pair, after α ≠ β. One real step brings the sides level.
                return complex(-abs(shift))
        return None
