"""The step loop."""

from __future__ import annotations

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from ._arrays import steps_of
from ._diagnosis import Diagnosis, no_solution_reason
from ._equations import Problem
from ._errors import ConvergenceError, NoSolutionError
from ._factorizations import BreakdownError, Factorizations, advance
from ._options import Options
from ._progress import progress_bar
from ._record import Record, Stats
from ._schedule import Schedule
from ._shifted_solver import native_pencil
from ._side import Side
from ._threads import thread_count
from ._tracks import SpectralTrack, Track, catch_up_all, complete, new_track
from ._verdict import explain, report
from ._verify import Measurement, measure
from .shifts import State

#: A residual beyond this will not come back to any useful accuracy.
_DIVERGED = 1e60
_UNATTAINABLE = 1e-26


class Run:
    """Extends the bases of `earlier`, which stays as it is, until all problems are solved."""

    def __init__(
        self,
        earlier: Record,
        problems: dict[str, Problem],
        skipped: dict[str, str],
        options: Options,
    ) -> None:
        self.earlier, self.skipped, self.options = earlier, skipped, options
        #: Where to stop. With `check`, the steps below any attainable residual would be wasted.
        self.target = max(options.tol, _UNATTAINABLE) if options.check else options.tol
        self.seconds: dict[str, float] = defaultdict(float, earlier.stats.seconds)
        self.sides: dict[str, Side] = {}
        self.solvers: dict[str, Factorizations] = {}
        used = {*earlier.sides, *(name for problem in problems.values() for name in problem.side)}
        with self._phase("setup"):
            for name in sorted(used):
                self._add_side(name)
            self.tracks = {
                name: new_track(problem, self.sides) for name, problem in problems.items()
            }
        one_system = earlier.systems["P"] is earlier.systems["Q"]
        self.schedule = Schedule(
            options.shifts, self.sides, shared=one_system or "sylvester" in problems
        )
        self.diagnosis = Diagnosis(self.solvers)
        self.limits = {name: side.steps + options.max_steps for name, side in self.sides.items()}
        #: Valid until a basis that the equation depends on grows.
        self.measurements: dict[str, Measurement] = {}
        self.was_stopped = False
        self.obstacle = f"within max_steps={options.max_steps}"

    def _add_side(self, name: str) -> None:
        earlier, system = self.earlier, self.earlier.systems[name]
        threads = thread_count(self.options.threads)
        solver = next((x for x in self.solvers.values() if x.system is system), None)
        if isinstance(self.options.linear_solver, Factorizations):
            solver = self.options.linear_solver
        elif solver is None:
            twin = next((x for x in earlier.sides.values() if x.system is system), None)
            pencil = twin.pencil if twin else native_pencil(system.A, system.E, threads)
            analysis = earlier.analyses.get(twin.name) if twin else None
            solver = Factorizations(system, pencil, threads, self.options.linear_solver, analysis)
        self.solvers[name] = solver
        self.sides[name] = Side(name, system, solver.pencil, threads, earlier.sides.get(name))

    @contextmanager
    def _phase(self, name: str) -> Iterator[None]:
        """Book the time of a block, less that of the phases inside it."""
        start, booked = time.perf_counter(), sum(self.seconds.values())
        try:
            yield
        finally:
            inside = sum(self.seconds.values()) - booked
            self.seconds[name] += time.perf_counter() - start - inside

    def iterate(self) -> None:
        """Step until every equation is done, the steps run out, or the callback stops the run."""
        self._catch_up()
        with self._phase("checks"):
            for side in self.sides.values():
                if not side.steps:
                    # The ordering begins on one thread, which leaves room for this.
                    self.diagnosis.check_mass(side, meanwhile=partial(self._analyse, side))
        blocked: set[str] = set()
        with progress_bar(self.options.tol, shown=self.options.progress) as show:
            while unfinished := self._unfinished():
                wanted = {side.name for track in unfinished for side in track.sides} - blocked
                needed = [side for name, side in self.sides.items() if name in wanted]
                if not needed:
                    return
                fewest = min(side.steps for side in needed)
                due = [side for side in needed if side.steps == fewest]
                steps = self._choose([x for x in due if x.steps < self.limits[x.name]], unfinished)
                blocked |= {side.name for side in due} - {side.name for side, _ in steps}
                if not steps:
                    continue
                if not self._step(steps):
                    return
                self._catch_up()
                state = self._state(due, {}, unfinished)
                show(state.step, max(state.residuals.values(), default=0.0))
                answer = self.options.callback and self.options.callback(state)
                if isinstance(answer, bool | np.bool_) and answer:
                    self.was_stopped = True
                    return
                if not self._is_healthy(unfinished):
                    return

    def _analyse(self, side: Side) -> None:
        if not self.solvers[side.name].is_foreign:
            with self._phase("analysis"):
                self.solvers[side.name].analyse()

    def _choose(self, due: list[Side], unfinished: list[Track]) -> list[tuple[Side, complex]]:
        """The next shift of each side that has room for it."""
        for side in due:
            self._analyse(side)
        with self._phase("shifts"):
            chosen = due and self.schedule.next_shifts(
                due, lambda group, memory: self._state(group, memory, unfinished)
            )
        return [
            (side, shift)
            for side, shift in chosen or []
            if side.steps + steps_of(shift) <= self.limits[side.name]
        ]

    def _state(self, group: list[Side], memory: dict[str, Any], unfinished: list[Track]) -> State:
        return State(
            self.sides, self.tracks, unfinished, group, self.solvers, self.options.tol, memory
        )

    def _step(self, steps: list[tuple[Side, complex]]) -> bool:
        """False after a breakdown that no property of the system explains."""
        try:
            with self._phase("factorization"):
                ready = [(*step, self._factorization(*step, steps)) for step in steps]
            with self._phase("solves"):
                advance(ready, foreign=self.solvers[steps[0][0].name].is_foreign)
        except BreakdownError as error:
            with self._phase("checks"):
                for side in error.sides:
                    self.diagnosis.check_pole(side, -error.shift.conjugate())
            self.obstacle = f"because the solve with the shift {error.shift:.6g} broke down"
            return False
        finally:
            for name, track in self.tracks.items():
                if any(
                    side in track.sides or isinstance(track, SpectralTrack) for side, _ in steps
                ):
                    self.measurements.pop(name, None)
        return True

    def _factorization(self, side: Side, shift: complex, steps: list[tuple[Side, complex]]) -> Any:
        solver = self.solvers[side.name]
        users = [x for x, own in steps if own == shift and self.solvers[x.name] is solver]
        try:
            return solver.fetch(shift, users, keep_others=self.schedule.keeps_factorizations(side))
        except np.linalg.LinAlgError:
            if solver.is_foreign:
                raise
            raise BreakdownError(shift, [side]) from None

    def _catch_up(self) -> None:
        with self._phase("equations"):
            catch_up_all(list(self.tracks.values()))
            # A spectral equation starts again whenever its Gramian grows, so it starts last.
            others = (x for x in self.tracks.values() if not (x.is_waiting or x.has_failed))
            if all(track.estimate <= self.target for track in others):
                for track in self.tracks.values():
                    if track.is_waiting:
                        complete(track)
        self._drop_failed()

    def _drop_failed(self) -> None:
        for track in [track for track in self.tracks.values() if track.has_failed]:
            with self._phase("checks"):
                # An unstable system is not passive either, but that is not what to tell its user.
                self.diagnosis.examine(track, thorough=track.problem.required)
            self._drop(track, no_solution_reason(track))

    def _drop(self, track: Track, reason: str) -> None:
        del self.tracks[track.name]
        self.skipped[track.name] = reason
        if track.problem.required:
            raise NoSolutionError(f"{track.name}: {reason}")
        if not self.tracks:
            raise NoSolutionError(f"no equation is left to solve; {track.name}: {reason}")

    def _unfinished(self) -> list[Track]:
        """The equations that need more steps. One that seems done is measured when that would
        let its sides stop, and not before."""
        tol = self.target

        def is_open(track: Track) -> bool:
            measurement = self.measurements.get(track.name)
            if measurement is not None:
                return not measurement.is_final(tol)
            return track.is_waiting or not track.estimate <= tol

        unfinished = [track for track in self.tracks.values() if is_open(track)]
        busy = {side for track in unfinished for side in track.sides}
        pending = [
            track
            for track in self.tracks.values()
            if track.name not in self.measurements
            and not busy.issuperset(track.sides)
            and not (isinstance(track, SpectralTrack) and busy)
        ]
        if not pending:
            return unfinished
        self._measure(pending)
        self._drop_failed()
        return [track for track in self.tracks.values() if is_open(track)]

    def _measure(self, tracks: list[Track]) -> None:
        with self._phase("equations"):
            tracks = [track for track in map(complete, tracks) if not track.has_failed]
        with self._phase("checks"):
            self.measurements |= measure(tracks)
        for track in tracks:
            if track.history:
                track.history[-1] = self.measurements[track.name].factored

    def _is_healthy(self, unfinished: list[Track]) -> bool:
        """Look into an equation that stalls or grows. False if going on is hopeless."""
        with self._phase("checks"):
            live = [x for x in unfinished if x.name in self.tracks and not x.is_waiting]
            suspicious = [track for track in live if self.diagnosis.is_due(track)]
            # All equations of a side share its poles; only a feedback gives one poles of its own.
            seen: set[Side] = set()
            for track in sorted(suspicious, key=lambda track: -track.estimate):
                has_diverged = not track.estimate < _DIVERGED
                if has_diverged or track.problem.F.any() or not seen.issuperset(track.sides):
                    seen.update(track.sides)
                    reason = self.diagnosis.examine(track, thorough=has_diverged)
                    if reason is not None:
                        self._drop(track, reason)
                    elif has_diverged:
                        self.obstacle = f"because the residual of {track.name} diverges"
                        return False
        return True

    def conclude(self) -> None:
        """Measure what is left, and raise unless the outcome is one that the caller accepts."""
        self._measure([x for x in self.tracks.values() if x.name not in self.measurements])
        self._drop_failed()
        if self.was_stopped:
            return
        with self._phase("checks"):
            self.diagnosis.look_back(list(self.tracks.values()))
        if not self.options.check:
            return
        for track in sorted(self._failing(), key=lambda track: -track.estimate):
            if track.name in self.tracks and (track.problem.F.any() or track is self._failing()[0]):
                with self._phase("checks"):
                    reason = self.diagnosis.examine(track, thorough=True)
                if reason is not None:
                    self._drop(track, reason)
        if failing := self._failing():
            is_foreign = any(solver.is_foreign for solver in self.solvers.values())
            message = explain(failing, self.measurements, self.options, self.obstacle, is_foreign)
            raise ConvergenceError(message)

    def _failing(self) -> list[Track]:
        tol = self.options.tol
        return [x for x in self.tracks.values() if not self.measurements[x.name].meets(tol)]

    def record(self, *, after_interruption: bool = False) -> Record:
        """What was reached. An interruption can strike anywhere, so it trusts only the bases."""
        for solver in self.solvers.values():
            solver.release()
        for side in self.sides.values():
            side.release()
        if after_interruption:
            self.tracks = {
                name: new_track(x.problem, self.sides) for name, x in self.tracks.items()
            }
            self.measurements = {}
        self._measure([x for x in self.tracks.values() if x.name not in self.measurements])
        tracks = {name: track for name, track in self.tracks.items() if not track.has_failed}
        failed = {name: no_solution_reason(x) for name, x in self.tracks.items() if x.has_failed}
        made = sum(solver.count for solver in set(self.solvers.values()))
        stats = Stats(
            steps=max(side.steps for side in self.sides.values()),
            factorizations=self.earlier.stats.factorizations + made,
            solves=sum(len(side.shifts) for side in self.sides.values()),
            seconds=dict(self.seconds),
        )
        return Record(
            self.earlier.systems,
            self.options.inherited(),
            self.sides,
            tracks,
            {
                name: report(track, self.measurements[name], self.options.tol)
                for name, track in tracks.items()
            },
            self.skipped | failed,
            stats,
            {name: solver.analysis for name, solver in self.solvers.items()},
        )
