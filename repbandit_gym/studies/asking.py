"""Handing out a batch's pulls, and taking them back from processes that have ended."""

import numpy as np

from . import holders
from .store import Transaction
from .store.transaction import PullRow


def hand_out(db: Transaction, count: int) -> list[PullRow]:
    """Give this process up to `count` pulls of the last batch: first those that were released, and then new ones."""
    holder = holders.this_process()
    released = db.take_released(count, holder)
    return released + _issue(db, count - len(released), holder)


def _issue(db: Transaction, count: int, holder: str) -> list[PullRow]:
    """Give ids to up to `count` further pulls of the last batch. Its cells take turns."""
    span = db.last_span()
    start = db.count_asked() + 1 - span.first_pull
    end = min(span.size, start + count)
    if end <= start:
        return []
    plan = next(db.batches_from(span.number)).plan
    counts = (plan.first(end) - plan.first(start)).astype(np.int64)
    cells = np.repeat(np.arange(counts.size), counts.ravel())
    turns = np.arange(len(cells)) - np.searchsorted(cells, cells)  # 0 for each cell's first pull, 1 for its second.
    rows, arms = np.divmod(cells[np.argsort(turns, kind="stable")], counts.shape[1])
    ids = range(span.first_pull + start, span.first_pull + end)
    pulls = list(zip(ids, plan.tasks[rows].tolist(), arms.tolist(), strict=True))
    db.add_pulls(pulls, rows.tolist(), holder)
    return pulls


def release_orphans(db: Transaction, *, own_too: bool) -> None:
    """Let the pending pulls of processes that have ended, and perhaps this one's, be asked for again."""
    for holder in db.holders():
        if not holders.is_alive(holder) or (own_too and holder == holders.this_process()):
            db.release(holder)
