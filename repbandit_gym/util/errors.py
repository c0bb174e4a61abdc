"""The package's errors and warnings."""

import importlib
from types import ModuleType


class InputError(ValueError):
    """Bad input. The message names the cause and the cure."""


class ScheduleError(InputError):
    """A run that cannot finish, refused before it starts."""


class ConflictError(InputError):
    """A study was told a result that differs from the one it has."""


class DamagedStudyError(InputError):
    """A study's file is not whole."""


class MeasurementError(RuntimeError):
    """A study's measurement has failed repeatedly, or has given a reward outside the stated range."""


class ReplayError(RuntimeError):
    """A study's agent no longer asks for the pulls that it asked for before."""


class MissingExtraError(ImportError):
    """An optional dependency is not installed. The message names the extra."""


class AssumptionWarning(UserWarning):
    """The instance breaks an assumption that agents rely on, such as the stated rank."""


class TieWarning(AssumptionWarning):
    """Best arms are tied at epsilon = 0, so no fixed-confidence agent can stop."""


def import_extra(module: str, extra: str) -> ModuleType:
    """Import a module that an extra provides, or say which extra to install."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{module} cannot be imported ({error}); install the extra '{extra}': "
            f'pip install ".[{extra}]" in the project\'s folder'
        ) from error
