"""What a run that goes on after failures does about them. `symptoms.py` tells them from an outage.

Where a batch waits for nothing else, its suspects and down cells are set aside, so that the next batch can show whether
calls succeed. If the run ends before that, they are brought back. Where no new pull can show it, the run makes a
*probe*: it repeats a call that has worked, and discards the result.
"""

import logging

from ...util import checks
from ...util.errors import InputError, MeasurementError
from ..batches.asking import named
from ..batches.driver import Driver
from ..batches.telling import Told, store_told
from ..changing import changes, following
from ..definition import Definition
from ..open_file import OpenFile
from ..records import Pull
from ..store import SET_ASIDE, Transaction
from .symptoms import Cell, Scope, Stage, Suspect, Symptoms

_BATCHES_WITHOUT_A_SUCCESS = 3  # One question may fail a small batch. So many on end are an outage.
# So are this many pulls of several arms, and two for each arm, that are out of retries on end.
_PULLS_OF_AN_OUTAGE = 50

_log = logging.getLogger("repbandit_gym")


class Triage:
    """Decides between calls what becomes of those that failed. Its user holds a lock.

    Args:
        file: The study.
        gives_up: Whether a cell that is down may be set aside.
        score: The reward for a pull that fails while its arm works, or None to lose it.

    Attributes:
        symptoms: What the calls have shown.
    """

    def __init__(self, file: OpenFile, gives_up: bool, score: float | None) -> None:
        self.symptoms = Symptoms(scores=score is not None)
        self._file = file
        self._gives_up = gives_up
        self._score = score
        self._cells_set_aside: set[Cell] = set()
        self._failed_probes: dict[str, int] = {}  # By the arm of the suspect, with their times.

    @property
    def has_cases(self) -> bool:
        """Whether anything has failed, and waits for a decision."""
        return bool(self.symptoms.suspects or self.symptoms.uncalled or self.symptoms.arms_on_end)

    def decide(self, db: Transaction, *, is_idle: bool) -> bool:
        """Score, lose, retry or set aside what can be, and say whether the study has changed.

        Args:
            db: The transaction.
            is_idle: Whether no call is in progress, and no other pull is to be had.

        Raises:
            MeasurementError: In an outage. The caller must then `undo`.
        """
        symptoms = self.symptoms
        least_pulls = max(_PULLS_OF_AN_OUTAGE, 2 * len(self._file.definition.arms))
        if len(symptoms.arms_on_end) > 1 and symptoms.arms_on_end.total() >= least_pulls:
            raise self._outage()
        has_changed = False
        stages = [Stage.CONFIRMED, Stage.CONDEMNED] if is_idle and self._score is None else [Stage.CONFIRMED]
        while judged := symptoms.at(*stages):
            self._judge(db, judged)
            has_changed = True
        for cell in symptoms.uncalled.keys() - symptoms.down:
            db.give([pull.id for pull in symptoms.uncalled.pop(cell)], None)
            has_changed = True
        if due := symptoms.take_last_tries():
            self._release(db, due)
            has_changed = True
        return has_changed or (is_idle and self._let_the_batch_go_on(db))

    def _judge(self, db: Transaction, suspects: list[Suspect]) -> None:
        """Score or lose the pulls whose last tries have failed."""
        symptoms = self.symptoms
        if self._score is not None:
            for suspect in self._release(db, suspects):
                del symptoms.suspects[suspect.pull.id]
                store_told(db, self._file.definition, Told.of(suspect.pull.id, self._score, None))
                db.changes.record("score", suspect.pull.id)
                symptoms.take_score(suspect.cell)
            return
        for suspect in suspects:
            if suspect.cell in symptoms.down or suspect.pull.item is None:
                suspect.stage = Stage.WAITING  # It goes with its cell.
            else:
                del symptoms.suspects[suspect.pull.id]
                following.set_aside(db, self._file.definition, [suspect.pull.id])

    def _release(self, db: Transaction, suspects: list[Suspect]) -> list[Suspect]:
        """Let these pulls be asked for again, with their cells if those are set aside. Give those that can be."""
        symptoms = self.symptoms
        ids = {suspect.pull.id for suspect in suspects}
        db.give([suspect.pull.id for suspect in suspects if not suspect.is_set_aside], None)
        cells = {suspect.cell for suspect in suspects} & self._cells_set_aside
        self._cells_set_aside -= cells
        for other in list(symptoms.suspects.values()):
            if other.cell in cells and other.is_set_aside and other.pull.id not in ids:
                del symptoms.suspects[other.pull.id]  # It comes back with its cell, as an ordinary pull.

        definition = Definition.from_json(db.definition())
        indices = [definition.indices_of(cell) for cell in cells]
        if indices:
            failing = [cell for cell in definition.failing if cell not in indices]
            definition = following.with_failing_cells(db, definition, failing)
        pulls = [pull for pull in db.held_by(SET_ASIDE) if pull[0] in ids or list(pull[1:]) in indices]
        following.ask_again(db, definition, sorted(pulls, key=lambda pull: pull[0] not in ids))

        pending = {number for number, _, _ in db.pending()}
        for number in ids - pending:  # It is too late for it, or someone else has dealt with it.
            del symptoms.suspects[number]
        for suspect in suspects:
            suspect.is_set_aside = False
        return [suspect for suspect in suspects if suspect.pull.id in pending]

    # Probes.

    def next_probe(self, db: Transaction) -> tuple[Suspect, Pull] | None:
        """Choose a suspect that cannot wait for a new pull to succeed, and a call that has worked to repeat for it."""
        symptoms = self.symptoms
        suspects = symptoms.at(Stage.WAITING, Stage.CONDEMNED)
        definition = self._file.definition
        can_undo = not suspects or Driver(definition).keeps_its_evidence(db)
        is_last_chance = db.progress().done or not can_undo
        # The budget of a pull that is set aside goes to others, and it may never come back.
        none_can_wait = is_last_chance or symptoms.batches_on_end > 0 or definition.is_limited
        for suspect in suspects:
            task, arm = suspect.cell
            is_item = suspect.pull.item is not None
            scope: Scope | None = None
            if self._score is None and is_item and not can_undo and symptoms.in_doubt([suspect]):
                scope = (None, arm)  # A loss needs a probe only if it is for good.
            elif self._score is not None and (suspect.cell in symptoms.down or (none_can_wait and is_item)):
                scope = symptoms.missing_witness(suspect)
            if scope is None or self._has_failed_a_probe(arm):
                continue
            if not symptoms.may_be_probed(suspect, is_last_chance=is_last_chance):
                continue
            task_index, arm_index = definition.indices_of((task, arm))
            found = db.last_success(task_index, arm_index) or db.last_success(
                None if scope[0] is None else task_index, None if scope[1] is None else arm_index
            )
            if found:
                return suspect, named(db, definition, found)[0]
        return None

    def take_failed_probe(self, suspect: Suspect) -> None:
        """Note that the probe for this suspect has failed. Its arm gets no other until it has a success."""
        self._failed_probes[suspect.pull.arm] = self.symptoms.now()
        self.symptoms.doubt(suspect.pull.arm)

    def _has_failed_a_probe(self, arm: str) -> bool:
        return arm in self._failed_probes and not self.symptoms.has_success_since(self._failed_probes[arm], arm=arm)

    # Going on without pulls and cells.

    def _let_the_batch_go_on(self, db: Transaction) -> bool:
        """Draw the failed draws again, or else set aside all that the batch waits for. Say whether there was any."""
        symptoms = self.symptoms
        held = [suspect for suspect in symptoms.at(Stage.WAITING, Stage.CONDEMNED) if not suspect.is_set_aside]
        draws = [suspect.pull.id for suspect in held if suspect.pull.item is None and suspect.cell not in symptoms.down]
        if draws:
            db.give([symptoms.suspects.pop(number).pull.id for number in draws], None)
            return True
        down = sorted({suspect.cell for suspect in held} & symptoms.down | symptoms.uncalled.keys())
        if not (held or down):
            return False

        symptoms.batches_on_end += any(symptoms.is_news(suspect.pull) for suspect in held)
        can_undo = Driver(self._file.definition).keeps_its_evidence(db)
        silent_arms = {arm for task, arm in symptoms.cells_in_doubt(down) if (task, arm) in symptoms.has_worked}
        is_outage = symptoms.batches_on_end >= _BATCHES_WITHOUT_A_SUCCESS or len(silent_arms) > 1
        if is_outage or (not can_undo and self._may_be_an_outage(down, held)):
            raise self._outage()
        uncalled = [pull for cell in down for pull in symptoms.uncalled.pop(cell, ())]
        ids = [suspect.pull.id for suspect in held] + [pull.id for pull in uncalled]
        following.set_aside(db, self._file.definition, ids)
        for suspect in held:
            suspect.is_set_aside = True
        if down:
            self._set_cells_aside(db, down, can_undo=can_undo)
        return True

    def _set_cells_aside(self, db: Transaction, cells: list[Cell], *, can_undo: bool) -> None:
        """Stop calling these cells. A heuristic that cannot follow that retires them."""
        definition = self._file.definition
        without_them = definition.with_cells(cells, None)
        try:
            can_go_on = (
                self._gives_up and (can_undo or not Driver(definition).proves) and Driver(without_them).try_out()
            )
        except InputError:  # A task would lack the arms that its goal needs.
            can_go_on = False
        if not can_go_on:
            raise self._stopped(f"the calls of {_listed(cells)} keep failing")
        if can_undo:
            following.with_failing_cells(db, definition, definition.failing + list(map(definition.indices_of, cells)))
            self._cells_set_aside.update(cells)
        else:
            _log.warning("The run retires %s, whose calls keep failing", _listed(cells))
            changes.update(db, definition, without_them)

    def _may_be_an_outage(self, cells: list[Cell], suspects: list[Suspect]) -> bool:
        """Whether any of these cells, more than one item, or a probe has failed while no other call succeeded."""
        pulls = [suspect.pull for suspect in self.symptoms.in_doubt(suspects)]
        items = {(pull.task, pull.item) for pull in pulls}
        has_failed_a_probe = any(self._has_failed_a_probe(pull.arm) for pull in pulls)
        return bool(self.symptoms.cells_in_doubt(cells)) or len(items) > 1 or has_failed_a_probe

    # The end of the run.

    def finish(self, *, is_proven: bool) -> None:
        """Raise a `MeasurementError` if the study is done only because an outage made the run set pulls aside."""
        cells = sorted(self._cells_set_aside)
        if not is_proven and self._may_be_an_outage(cells, list(self.symptoms.suspects.values())):
            raise self._outage()
        if cells:
            _log.warning("The calls of %s keep failing. The next run tries again", _listed(cells))

    def undo(self, db: Transaction) -> None:
        """Bring back all that was set aside, and has not had its last try."""
        symptoms = self.symptoms
        suspects = [suspect for suspect in symptoms.suspects.values() if suspect.cell not in symptoms.tried_while_down]
        self._release(db, [suspect for suspect in suspects if suspect.is_set_aside])

    def _outage(self) -> MeasurementError:
        return self._stopped("the latest calls have all failed, so the service may be down")

    def _stopped(self, reason: str) -> MeasurementError:
        last_error = self.symptoms.last_error
        error = MeasurementError(
            f"{reason}; the last error was {cause_of(last_error)}. All results are kept, and no arm is blamed; "
            "mend the cause and run again, or retire a cell with `update`"
        )
        error.__cause__ = last_error
        return error


def cause_of(error: BaseException | None) -> str:
    """An error as the cause of a failure."""
    return f"{type(error).__name__}: {error}"


def _listed(cells: list[Cell]) -> str:
    return checks.listing(f"{arm!r} in {task!r}" for task, arm in cells)
