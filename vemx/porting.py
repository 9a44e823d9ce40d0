"""What a line that was written for DOLFINx is told when it meets a vemx object."""

from typing import Any, NoReturn

import ufl

MOVING = (
    "To move a mesh, take cells, points, offsets = mesh.arrays(), and call "
    "vemx.create_mesh(comm, cells, moved_points, offsets=offsets)."
)


class _MissingAttributeError(AttributeError, ValueError):
    """Bad input, which ``hasattr`` still takes for a no."""


class Instead:
    """Stands for an attribute of DOLFINx's class, and names the vemx call when it is read."""

    def __init__(self, advice: str) -> None:
        self._advice = advice

    def __set_name__(self, owner: type, name: str) -> None:
        self._owner, self._name = owner.__name__, name

    def __get__(self, instance: object, owner: type) -> Any:
        if instance is None:
            return self
        if self._name == "_cpp_object":
            # DOLFINx would swallow an AttributeError here, and fail later with a raw one.
            raise ValueError(
                f"DOLFINx's functions cannot take a vemx {self._owner}. {self._advice}"
            )
        raise _MissingAttributeError(f"A vemx {self._owner} has no {self._name}. {self._advice}")


class UncompiledPullback(ufl.pullback.IdentityPullback):
    """Only a form compiler applies a pullback, so this is where vemx notices FFCx."""

    def apply(self, *_: Any, **__: Any) -> NoReturn:
        """Refuse."""
        raise ValueError(
            "DOLFINx cannot compile what holds a function of a vemx space. In place of fem.form "
            "and its assemblers and problems, pass the plain UFL form to vemx.assemble, "
            "vemx.LinearProblem or vemx.NonlinearProblem. In place of fem.Expression, pass the "
            "UFL expression to a vemx Function's interpolate, or write uh.projection() or "
            "vemx.Companion(V)(uh) for uh."
        )
