"""What the overloads share: their signatures, made from the public ones, and their errors."""

from __future__ import annotations

import ctypes
import inspect
import sys
import threading
import warnings
from collections.abc import Callable
from typing import Any

import numba
from numba import TypingError, types
from numba.extending import overload, overload_method

from adaagm_fast._api.result import ConvergenceWarning
from adaagm_fast._compile.interpreter import in_python
from adaagm_fast._compile.jit import allocating_kernel
from adaagm_fast._compile.keywords import keep_keyword_names
from adaagm_fast._compile.linking import Function
from adaagm_fast._compile.pipeline import OPTIONS
from adaagm_fast._validation.arguments import KINDS, Limits, Options, Terms
from adaagm_fast._validation.compiled_arguments import check_types

_latest = threading.local()
keep_keyword_names()


def _with_signature(public: Any, body: Callable[..., Any]) -> Any:
    """A function with the parameters of `public`, that gathers the records and calls `body`.

    Numba needs every parameter spelled out, and has no keyword-only ones, so it is made from text.
    """
    parameters = inspect.signature(public).parameters.values()
    names = [p.name for p in parameters]
    passed = [name for name in names if not any(name in fields for fields in KINDS.values())]
    for record in Terms, Limits, Options:
        fields = (n if n in names else repr(value) for n, value in record()._asdict().items())
        if record.__name__.lower() in inspect.signature(body).parameters:
            passed.append(f"{record.__name__}({', '.join(fields)})")
    scope = {"__name__": body.__module__, "Terms": Terms, "Limits": Limits, "Options": Options}
    scope["body"] = numba.njit(body, inline="always")
    exec(f"def {public.__name__}({', '.join(names)}): return body({', '.join(passed)})", scope)
    function: Any = scope[public.__name__]
    function.__defaults__ = tuple(p.default for p in parameters if p.default is not p.empty)
    return function


def implements(
    public: Any, owner: type | None = None, **jit_options: bool
) -> Callable[[Function], Function]:
    """Overload `public`, or the method like it of the Numba type `owner`.

    The decorated function gets the types by name, and returns the body. The body takes the
    arguments that belong to no record, then `terms` if it likes, `limits` and `options`.
    """
    strict = inspect.signature(public)
    plain = [p.replace(kind=p.POSITIONAL_OR_KEYWORD) for p in strict.parameters.values()]
    target = (overload_method, owner, public.__name__) if owner else (overload, public)

    def register(choose: Function) -> Function:
        def typer(*args: Any, **keywords: Any) -> Any:
            # Numba itself passes all arguments by position. From anyone else, a name has been lost.
            signature = inspect.Signature(plain) if len(args) == len(plain) else strict
            try:
                bound = signature.bind(*args, **keywords).arguments
            except TypeError as error:
                raise TypingError(f"{public.__name__}: {error}") from None
            given = {name: kind for name, kind in bound.items() if _is_given(kind)}
            body = choose(given)
            check_types(given)
            return _with_signature(public, body)

        if owner:
            vars(typer)["__signature__"] = inspect.Signature(plain)
        target[0](*target[1:], jit_options=OPTIONS | jit_options, strict=False)(typer)
        return choose

    return register


def _is_given(kind: Any) -> bool:
    is_default = isinstance(kind, types.Omitted) or kind == types.Tuple(())
    return isinstance(kind, types.Type) and not is_default


class _ExplainedError(ValueError):
    """Raising it gives a plain ValueError with this thread's latest message.

    A message that compiled code carried itself would leak whenever compiled code caught it.
    """

    def __new__(cls) -> Any:
        return ValueError(_latest.message)


def _is_in_prange() -> bool:
    """A worker has no earlier frame, but with OpenMP the starting thread takes a share too."""
    pool = sys.modules.get("numba.np.ufunc.omppool")
    level = getattr(ctypes.CDLL(pool.__file__), "omp_get_level", None) if pool else None
    return sys._getframe(1).f_back is None or bool(level and level())


@in_python
def _explain(call: Any) -> bool:
    """Find the message, and say whether to raise it. Inside prange Numba would drop it."""
    _latest.message = "the arguments cannot be solved for inside @njit; call the solver from Python"
    try:
        call.check()
    except (ValueError, TypeError) as error:
        _latest.message = str(error)
    if not (call.solver and _is_in_prange()):
        return True
    message = f"{call.solver} failed inside prange and returns NaN: {_latest.message}"
    try:
        warnings.warn(message, ConvergenceWarning, stacklevel=1)
    except ConvergenceWarning as error:  # a filter made it an error, which would be dropped too
        warnings.showwarning(error, ConvergenceWarning, __file__, 0)
    return False


@allocating_kernel
def report(call: Any) -> None:
    """Raise what `call.check()` raises in Python: the error of the rule that failed compiled.

    If `call.solver` names one, inside prange it warns and returns instead.
    """
    if _explain(call):
        raise _ExplainedError
