"""The base of the results that are made from many fits."""

from typing import Any, ClassVar

from jaxggm.gaussian.estimate import check_version
from jaxggm.report.summary import Page, as_html, as_text


class Result:
    """Prints itself from one page, and pickles as a version, built-in values and arrays.

    Every later release must read every earlier `_VERSION`, so a change of meaning needs a new one.
    """

    _VERSION: ClassVar[int]
    _NAME: ClassVar[str]

    def summary(self) -> str:
        """How the result was made, and its main figures, as text to print."""
        return as_text(self._page())

    def _page(self) -> Page:
        raise NotImplementedError

    def _state(self) -> dict[str, Any]:
        raise NotImplementedError

    @staticmethod
    def _arguments(state: dict[str, Any]) -> tuple[Any, ...]:
        """Those of `__init__`, from the state of this version or of an earlier one."""
        raise NotImplementedError

    def _repr_html_(self) -> str:
        return as_html(self._page())

    def __getstate__(self) -> dict[str, Any]:
        return {"version": self._VERSION, **self._state()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_version(state, self._VERSION, self._NAME)
        type(self).__init__(self, *self._arguments(state))


def record_from(kind: Any, state: dict[str, Any]) -> Any:
    """A named tuple from a state. Fields that an earlier version lacks get their defaults."""
    return kind(**{name: state[name] for name in kind._fields if name in state})
