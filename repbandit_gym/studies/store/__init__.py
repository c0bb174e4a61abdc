"""A study's SQLite file. Only this folder knows SQL.

Its `user_version` is the format version, 5. Arrays are `.npz` blobs without pickle. These are its tables:

- `study`: the arguments as JSON, the answers so far, and the agent's state, whose keys are part of the format.
- `batches`: each batch's plan, with its leaders and stakes. They are stored before its pulls are asked for, so another
  processor or a later release keeps the guarantee.
- `pulls`: each pull's cell, item, reward, holder, time, notes and failures, and any lost pull that it replaces.
- `changes`: each pull that was abandoned, scored or killed, each refused reward, correction and update.
- `earlier` and `cache`: the earlier observations, and the earlier results on known items.
- `refutations`: the assumptions that the study has found false.
- `ledger` and `origin`: counts and checksums, the name on the sheets, and a spare copy of the arguments.

An agent that is not `Resumable` is replayed from the seed, and raises `ReplayError` if it then asks for other pulls.
The sequential baselines, whose thresholds hold for any pulls, follow the stored ones instead.
"""

from .blobs import pack, unpack
from .changes import ABANDONED, SET_ASIDE, WITHDRAWN
from .file import Snapshot, Store
from .losses import Loss
from .meetings import ITEM_RESULT, MEETING
from .rescue import Remains, read_remains
from .transaction import OBSERVATION, Transaction

__all__ = [
    "ABANDONED",
    "ITEM_RESULT",
    "MEETING",
    "OBSERVATION",
    "SET_ASIDE",
    "WITHDRAWN",
    "Loss",
    "Remains",
    "Snapshot",
    "Store",
    "Transaction",
    "pack",
    "read_remains",
    "unpack",
]
