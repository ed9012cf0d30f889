"""The errors and warnings that diffbiot raises on purpose."""


class DiffbiotError(Exception):
    """Base of every error below."""


class InputError(DiffbiotError, ValueError):
    """An argument, option or file cannot be used. The message names the cause and the cure."""


class MeshError(InputError):
    """A mesh is not a valid periodic cell."""


class SolverError(DiffbiotError, RuntimeError):
    """A solve gave no answer that can be trusted."""


class DiffbiotWarning(UserWarning):
    """A result stands, with a caveat."""
