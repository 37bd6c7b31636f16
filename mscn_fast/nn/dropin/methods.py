"""Puts a module's methods under a recorder, by giving the module a subclass of its own class.

A method that lives on a class binds to whichever object it is called on, so clones compute with their own weights.
"""

import copyreg
import functools
import inspect
import threading
import warnings
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import torch
from torch import nn
from torch.nn.utils import parametrize

from mscn_fast.core import internals
from mscn_fast.errors import MscnWarning
from mscn_fast.nn.dropin.entrances import patch
from mscn_fast.nn.dropin.modes import Scope
from mscn_fast.nn.dropin.recorder import Recorder, finish_all
from mscn_fast.nn.dropin.report import Report
from mscn_fast.nn.dropin.resting import Rests, is_better_in_parts, key_of

_MARK = "_mscn_accelerated"  # on each subclass: its base, its `Acceleration`, and whether it is the outermost module's


class _Thread(threading.local):
    scope: Scope | None = None  # of the outermost method that is running
    report: Report | None = None  # and its report
    is_resting = False


_thread = _Thread()


class Acceleration:
    """The settings of a call of `accelerate`, and what has been learned of the modules of one class that have them."""

    def __init__(self, backend: str, precision: str | None) -> None:
        self.backend, self.precision = backend, precision
        self.forget()

    def forget(self) -> None:
        self.may_warn, self.has_outrun_kernels, self.rests = self.backend != "reference", False, Rests()

    def __reduce__(self) -> tuple[Any, ...]:
        return Acceleration, (self.backend, self.precision)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Acceleration":
        return self


# Modules of one class have one subclass, because tools such as torch.func.stack_module_state compare their types.
_subclasses = weakref.WeakValueDictionary[Hashable, type]()


def _mark(module: object) -> tuple[type, Acceleration, bool] | None:
    return vars(type(module)).get(_MARK)


def acceleration_of(module: object) -> Acceleration | None:
    mark = getattr(type(module), _MARK, None)
    return mark and mark[1]


def record(recorder: Recorder, function: Callable[..., Any], arguments: Sequence[Any], keywords: dict[str, Any]) -> Any:
    """Calls a function as the outermost method. Those that it calls in turn only pass their calls on."""
    outer = _thread.scope, _thread.report
    _thread.scope, _thread.report = Scope.current(), recorder.report
    try:
        with patch.needed(finish_all):
            with recorder:
                result = function(*arguments, **keywords)
            recorder.finish("the end of the call")
        return result
    finally:
        _thread.scope, _thread.report = outer


def _as_part(method: Callable[..., Any], arguments: Sequence[Any], keywords: dict[str, Any]) -> Any:
    if (report := _thread.report) is None:
        return method(*arguments, **keywords)
    maps, calls = report.linear_maps, report.calls
    result = method(*arguments, **keywords)
    report.largest_part = max(report.largest_part, (report.linear_maps - maps, calls - report.calls))
    return result


def _observed(
    method: Callable[..., Any],
    acceleration: Acceleration,
    begin_rest: Callable[..., None] | None,
    arguments: Sequence[Any],
    keywords: dict[str, Any],
) -> tuple[Any, Report]:
    def on_no_gain() -> None:
        if begin_rest:
            acceleration.has_outrun_kernels = True
            begin_rest()

    recorder = Recorder(acceleration.backend, acceleration.precision, on_no_gain)
    result, report = record(recorder, method, arguments, keywords), recorder.report
    if (outer := _thread.report) is not None:  # of a caller outside this checkpoint or transform
        outer.had_chance |= report.had_chance
        outer.parts_fused |= report.parts_fused or report.fused > 0
    if begin_rest and (not report.fused or is_better_in_parts(report)):
        begin_rest(hands_down=report.parts_fused or report.fused > 0)
    return result, report


def _watched(method: Callable[..., Any], acceleration: Acceleration, is_outermost: bool) -> Callable[..., Any]:
    chooses = acceleration.backend in ("auto", "reference")

    @functools.wraps(method)
    def watched(*arguments: Any, **keywords: Any) -> Any:
        if torch.compiler.is_compiling() or internals.is_tracing():
            return method(*arguments, **keywords)
        # A checkpoint must do the same when it runs again, so there no call may depend on those before it.
        may_rest, key, rest = chooses and internals.saved_tensor_hooks() is None, None, None
        if may_rest and _thread.is_resting:
            return method(*arguments, **keywords)
        if _thread.scope is not None and _thread.scope == Scope.current():
            return _as_part(method, arguments, keywords)
        if may_rest:
            key = key_of(method, arguments, keywords)
            if (rest := acceleration.rests.take_turn(key)) and rest.remaining >= 0:
                _thread.is_resting = not rest.hands_down
                try:
                    return method(*arguments, **keywords)
                finally:
                    _thread.is_resting = False
        if internals.dispatch_mode_count():
            return method(*arguments, **keywords)
        begin_rest = functools.partial(acceleration.rests.begin, key, rest) if may_rest else None
        result, report = _observed(method, acceleration, begin_rest, arguments, keywords)
        if report.had_chance or any(isinstance(argument, torch.fx.Proxy) for argument in arguments):
            acceleration.may_warn = False
        elif acceleration.may_warn and is_outermost and (method.__name__ == "forward" or report.linear_maps > 1):
            acceleration.may_warn = False
            name, reason = f"{type(arguments[0]).__name__}.{method.__name__}", report.text().partition("\n")[0]
            warnings.warn(f"accelerate fused nothing in {name}. {reason} See mf.explain", MscnWarning, stacklevel=2)
        return result

    return watched


def _own_methods(base: type) -> dict[str, Callable[..., Any]]:
    """`forward`, and the other public methods that the module's author wrote."""
    names = {"forward"}
    for owner in base.__mro__:
        if not owner.__module__.startswith("torch."):
            names |= {name for name in vars(owner) if not name.startswith("_") and not hasattr(nn.Module, name)}
    found = {name: inspect.getattr_static(base, name) for name in names}
    return {name: method for name, method in found.items() if inspect.isfunction(method)}


def subclass(base: Any, settings: Acceleration, is_outermost: bool) -> type:
    if made := _subclasses.get(key := (base, settings.backend, settings.precision, is_outermost)):
        return made
    acceleration = Acceleration(settings.backend, settings.precision)

    def reduce(self: Any, protocol: int) -> Any:
        """The subclass has no name to be found under, so a pickle names its base."""
        reduced = base.__reduce_ex__(self, max(2, protocol))
        if _mark(self) and reduced[0] is copyreg.__newobj__:  # type: ignore[attr-defined]
            return _new, (base, acceleration, is_outermost, *reduced[1][1:]), *reduced[2:]
        return reduced

    def set_state(self: Any, state: Any) -> None:
        if isinstance(state, dict):
            state = {name: value for name, value in state.items() if not isinstance(value, StandIn)}
        base.__setstate__(self, state)

    def prepare_for_script(self: Any) -> Any:
        """TorchScript reads a method's source, so it gets a plain module with the same parameters."""
        plain = base.__new__(base)
        internals.copy_state(self, plain)
        return plain.__prepare_scriptable__() if hasattr(base, "__prepare_scriptable__") else plain

    members = {name: _watched(method, acceleration, is_outermost) for name, method in _own_methods(base).items()}
    members |= {"__reduce_ex__": reduce, "__setstate__": set_state, "__prepare_scriptable__": prepare_for_script}
    names = {name: getattr(base, name) for name in ("__module__", "__qualname__", "__doc__")}
    made = type(base)(base.__name__, (base,), {**members, **names, _MARK: (base, acceleration, is_outermost)})
    return _subclasses.setdefault(key, made)


def _new(base: Any, acceleration: Acceleration, is_outermost: bool, *arguments: Any) -> Any:
    """Pickles name this function."""
    return base.__new__(subclass(base, acceleration, is_outermost), *arguments)


class StandIn:
    """What version 0.1 put in a module's own dictionary, in front of a method. Its pickles still hold them."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        # The module is still empty here. It is filled next, by a `set_state` that leaves this object out.
        module, options = state["module"], state["options"]
        if not _mark(module):
            module.__class__ = subclass(type(module), Acceleration(options["backend"], options["precision"]), False)


def _manages_its_class(module: nn.Module) -> bool:
    if isinstance(module, torch.jit.ScriptModule | torch.fx.GraphModule) or parametrize.is_parametrized(module):
        return True
    return internals.is_compiled(module)


def install(model: nn.Module, acceleration: Acceleration) -> None:
    """On the model, and on each part of it that could hold a chain when it is called by itself."""
    uninstall(model)
    for module in model.modules():
        is_single_layer = not list(module.children()) and len(list(module.parameters())) <= 2
        is_container = isinstance(module, nn.ParameterList | nn.ParameterDict) or type(module) in (
            nn.ModuleList,
            nn.ModuleDict,
        )
        if (module is model or not is_single_layer) and not is_container and not _manages_its_class(module):
            module.__class__ = subclass(type(module), acceleration, module is model)
            getattr(module, _MARK)[1].forget()


def uninstall(model: nn.Module) -> None:
    for module in model.modules():
        if mark := _mark(module):
            module.__class__ = mark[0]
        elif parametrize.is_parametrized(module) and (mark := vars(type(module).__bases__[0]).get(_MARK)):
            type(module).__bases__ = (mark[0],)  # it was parametrized after it was accelerated
