"""The weights of LearnedRepBAI, as a file of plain arrays that runs no code."""

import os
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..util.errors import InputError
from ..util.files import replacing
from .cells import CELL_INPUTS
from .sharing import NUM_SPECTRUM_INPUTS, Network

FORMAT_VERSION = 1
SHIPPED = Path(__file__).with_name("learned.npz")
_MOST_BYTES = 2**20
_PARTS = ("hidden", "bias", "out", "offset")
_NUM_INPUTS = {"inference": NUM_SPECTRUM_INPUTS, "allocation": len(CELL_INPUTS)}


class Weights(NamedTuple):
    """The network that corrects EM, and the one that corrects the greedy rule."""

    inference: Network
    allocation: Network

    def save(self, path: Path) -> None:
        """Write the file."""
        arrays: dict[str, Any] = {
            f"{name}.{part}": own[part] for name, own in self._asdict().items() for part in _PARTS
        }
        with replacing(path) as file:
            np.savez(file, format_version=FORMAT_VERSION, **arrays)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Weights":
        """Read a file that `repbandit train --agent LearnedRepBAI` wrote."""
        try:
            with zipfile.ZipFile(path) as archive:
                if sum(member.file_size for member in archive.infolist()) > _MOST_BYTES:
                    raise ValueError("it passes the limit of 1 MiB")
            with np.load(path, allow_pickle=False) as arrays:
                if arrays["format_version"] != FORMAT_VERSION:
                    raise ValueError(f"it has format {arrays['format_version']}, which needs a later release")
                networks = {
                    name: {part: arrays[f"{name}.{part}"].astype(float) for part in _PARTS} for name in _NUM_INPUTS
                }
            for name, network in networks.items():
                _check_shapes(network, _NUM_INPUTS[name])
        except (OSError, KeyError, ValueError, zipfile.BadZipFile) as error:
            raise InputError(
                f"{path} holds no weights of LearnedRepBAI ({error}); write some with `repbandit train --agent`"
            ) from None
        return cls(**networks)


def _check_shapes(network: Network, num_inputs: int) -> None:
    width = network["bias"].size
    shapes = [network[part].shape for part in _PARTS]
    if shapes != [(num_inputs, width), (width,), (width,), ()] or not all(
        np.isfinite(own).all() for own in network.values()
    ):
        raise ValueError("an array has the wrong shape, or is not finite")
