"""Letting a callable hold tensors and modules of any type, on any device, without changing them.

Each operation that mixes types or devices is given copies of its operands that agree.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchfpk.errors import InputError

_ROUGH = {"item", "__float__", "__int__", "__bool__", "floor", "ceil", "round", "sign", "heaviside"}


class CastOperands(TorchFunctionMode):
    """Within this, operands that disagree take the type and the device of `like`."""

    def __init__(self, like: Tensor) -> None:
        super().__init__()
        self.dtype, self.device = like.dtype, like.device
        self.needed = False  # whether any did

    def __torch_function__(
        self,
        func: Callable[..., Any],
        types: Sequence[type],
        args: Sequence[Any] = (),
        kwargs: Mapping[str, Any] | None = None,
    ) -> Any:
        kwargs = kwargs or {}
        tensors = list(_tensors([*args, *kwargs.values()]))
        mixed = len({tensor.dtype for tensor in tensors if tensor.is_floating_point()}) > 1
        scattered = len({tensor.device for tensor in tensors}) > 1
        # A tensor that was made in inference mode cannot be saved for autograd.
        frozen = torch.is_grad_enabled() and any(tensor.is_inference() for tensor in tensors)
        if not (mixed or scattered or frozen):
            return func(*args, **kwargs)
        self.needed = True
        dtype, device = self.dtype, self.device
        if _in_place(func) and isinstance(args[0], Tensor):
            dtype, device = args[0].dtype if args[0].is_floating_point() else dtype, args[0].device

        def agreed(value: Tensor) -> Tensor:
            return value.to(
                device if scattered else value.device,
                dtype if mixed and value.is_floating_point() else value.dtype,
                copy=frozen and value.is_inference(),
            )

        return _call(func, args, kwargs, agreed)


class SideEffectCheck(TorchFunctionMode):
    """Within this, a tensor that existed before cannot be changed, and a use of NumPy is noted."""

    def __init__(self, call: str, arguments: Sequence[Tensor]) -> None:
        super().__init__()
        self.call = call
        self.in_numpy = False
        self.known = {id(tensor): tensor for tensor in arguments}  # held, so that no id is reused

    def __torch_function__(
        self,
        func: Callable[..., Any],
        types: Sequence[type],
        args: Sequence[Any] = (),
        kwargs: Mapping[str, Any] | None = None,
    ) -> Any:
        if (
            _in_place(func)
            and args
            and isinstance(args[0], Tensor)
            and id(args[0]) not in self.known
        ):
            raise InputError(
                f"{self.call} changes a tensor that it holds. If it holds a module, call the "
                "module's .eval() first."
            )
        self.in_numpy |= getattr(func, "__name__", "") in ("numpy", "__array__")
        result = func(*args, **(kwargs or {}))
        self.known |= {id(tensor): tensor for tensor in _tensors([result])}
        return result


class HeldTensors(TorchFunctionMode):
    """Within this, each operand from outside that requires a gradient is noted in `found`.

    `switching` says whether something that comes from those, and from none of the `states`, was
    compared, rounded or taken as a number. A jump in the states is looked for elsewhere.
    """

    def __init__(self, states: Sequence[Tensor]) -> None:
        super().__init__()
        self.found: dict[int, Tensor] = {}
        self.switching = False
        # Each tensor is held, so that no id is reused, with what it comes from.
        self._made = {id(state): (state, {"state"}) for state in states}

    def __torch_function__(
        self,
        func: Callable[..., Any],
        types: Sequence[type],
        args: Sequence[Any] = (),
        kwargs: Mapping[str, Any] | None = None,
    ) -> Any:
        sources: set[str] = set()
        for tensor in _tensors([*args, *(kwargs or {}).values()]):
            if id(tensor) not in self._made and tensor.requires_grad:
                self.found[id(tensor)], self._made[id(tensor)] = tensor, (tensor, {"held"})
            sources |= self._made.get(id(tensor), (None, set()))[1]
        result = func(*args, **(kwargs or {}))
        made = list(_tensors([result]))
        rough = getattr(func, "__name__", "") in _ROUGH or not all(
            map(torch.is_floating_point, made)
        )
        self.switching |= rough and sources == {"held"}
        self._made |= {id(each): (each, sources) for each in made if sources or each.requires_grad}
        return result


class Substitution(TorchFunctionMode):
    """Within this, some operands are replaced by others."""

    def __init__(self, old: Sequence[Tensor], new: Sequence[Tensor]) -> None:
        super().__init__()
        self._new = dict(zip(map(id, old), new, strict=True))

    def __torch_function__(
        self,
        func: Callable[..., Any],
        types: Sequence[type],
        args: Sequence[Any] = (),
        kwargs: Mapping[str, Any] | None = None,
    ) -> Any:
        return _call(func, args, kwargs or {}, lambda tensor: self._new.get(id(tensor), tensor))


class TimeReader(TorchFunctionMode):
    """Within this, it is noted whether anything is computed from one tensor."""

    def __init__(self, time: Tensor) -> None:
        super().__init__()
        self._time, self.read = time, False

    def __torch_function__(
        self,
        func: Callable[..., Any],
        types: Sequence[type],
        args: Sequence[Any] = (),
        kwargs: Mapping[str, Any] | None = None,
    ) -> Any:
        given = list(_tensors([*args, *(kwargs or {}).values()]))
        result = func(*args, **(kwargs or {}))
        self.read |= result is not self._time and any(each is self._time for each in given)
        return result


def _call(
    func: Callable[..., Any],
    args: Sequence[Any],
    kwargs: Mapping[str, Any],
    change: Callable[[Tensor], Tensor],
) -> Any:
    """With `change` of each tensor among the operands in its place."""

    def changed(value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(map(changed, value))
        return change(value) if isinstance(value, Tensor) else value

    return func(*map(changed, args), **{key: changed(value) for key, value in kwargs.items()})


def _in_place(func: Callable[..., Any]) -> bool:
    name = getattr(func, "__name__", "")
    return name == "__setitem__" or (name.endswith("_") and not name.endswith("__"))


def _tensors(values: Sequence[Any]) -> Iterator[Tensor]:
    for value in values:
        if isinstance(value, Tensor):
            yield value
        elif isinstance(value, list | tuple):
            yield from _tensors(value)
