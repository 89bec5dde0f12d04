"""Run as a script: each part of the package on a device that only pretends not to be the CPU, against the CPU.

Its tensors refuse what a GPU's refuse: to meet a CPU tensor, and to become a NumPy array. Registering the device
changes the whole process, so `test_second_device.py` starts one for it.
"""

import sys
import warnings
from functools import partial

import numpy as np
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

import dqpp
from dqpp import config

_setup_privateuseone_for_python_backend("elsewhere")
THERE, FS, aten = torch.device("elsewhere", 0), 40, torch.ops.aten
TAKE_CPU_INDICES = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}


class Elsewhere(torch.Tensor):
    @staticmethod
    def __new__(cls, inner):
        layout = {"strides": inner.stride(), "storage_offset": inner.storage_offset(), "dtype": inner.dtype}
        self = torch.Tensor._make_wrapper_subclass(cls, inner.shape, device=THERE, **layout)
        self.inner = inner
        return self

    __torch_function__ = torch._C._disabled_torch_function_impl

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return dispatch(func, args, kwargs or {})

    def tolist(self):
        return self.inner.tolist()

    def numpy(self):
        raise TypeError("A tensor on another device was made an array.")


def dispatch(func, args, kwargs):
    tensors = [own for own in tree_leaves((args, kwargs)) if isinstance(own, torch.Tensor)]
    there = any(isinstance(own, Elsewhere) for own in tensors)
    if func.overloadpacket in TAKE_CPU_INDICES and isinstance(args[0], Elsewhere):
        tensors = [own for own in tensors if not any(own is index for index in args[1])]
    if there and func is not aten.copy_.default and any(own.ndim and own.is_cpu for own in tensors):
        raise RuntimeError(f"{func} was given tensors on two devices.")
    if func is aten.copy_.default:
        there = isinstance(args[0], Elsewhere)
    plain_args, plain = tree_map(lambda own: own.inner if isinstance(own, Elsewhere) else own, (args, kwargs))
    if plain.get("device") is not None:
        there, plain["device"] = torch.device(plain["device"]).type == THERE.type, torch.device("cpu")
    result = func(*plain_args, **plain)
    if not there:
        return result
    result = tree_map(lambda own: Elsewhere(own.resolve_conj().resolve_neg()) if torch.is_tensor(own) else own, result)
    return return_and_correct_aliasing(func, args, kwargs, result)


class Operations(TorchDispatchMode):
    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        return dispatch(func, args, kwargs or {})


class Constructors(TorchFunctionMode):
    """Those that copy Python's values to the device without an operation that could be caught."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if func is torch.Tensor.new_tensor and isinstance(args[0], Elsewhere):
            return torch.tensor(args[1], dtype=kwargs.get("dtype", args[0].dtype)).to(THERE)
        if func in (torch.tensor, torch.as_tensor) and torch.device(kwargs.get("device") or "cpu").type == THERE.type:
            return func(*args, **kwargs | {"device": None}).to(THERE)
        if func in (torch.Tensor.__getitem__, torch.Tensor.__setitem__) and isinstance(args[0], Elsewhere):
            index = args[1] if isinstance(args[1], tuple) else (args[1],)
            index = tuple(torch.as_tensor(own) if isinstance(own, list | np.ndarray) else own for own in index)
            values = (torch.tensor(own, dtype=args[0].dtype) if np.isscalar(own) else own for own in args[2:])
            args = args[0], index, *(own.to(THERE) if not own.ndim else own for own in values)
        return func(*args, **kwargs)


def synthetic(*keys):
    settings = config.compose("synth", ["mixture.duration_s=24", *keys])
    case = config.build(settings, "mixture").render(0)
    return case, settings.get("light") and config.build(settings, "light").render(case, 0)


def light():
    case, lit = synthetic(
        "mixture=demo",
        f"mixture.fs={FS}",
        "light=tissue_motion",
        "light.distances_cm=[3,7]",
        "light.depth_mm=12",
        "light.snr_db=10",
    )
    return dqpp.Recording(list(lit.channels.values()), FS, list(lit.channels)), case.rates_bpm


def tracked(tracker, causal, device):
    found = dqpp.track(light()[0], tracker=tracker, causal=causal, motion=["acc_x", "acc_y", "acc_z"], device=device)
    return found.bpm["maternal"]


def saturation(causal, device):
    motion = ["acc_x", "acc_y", "acc_z"]
    return dqpp.spo2(*light(), causal=causal, motion=motion, distances_cm=[3, 7], device=device).spo2_pct


def separated(device):
    case = synthetic("mixture=demo", f"mixture.fs={FS}")[0]
    return dqpp.separate(case.signal, case.rates_bpm, fs=FS, method="dqpp", device=device).sources["fetal"]


def heartbeats(detector, device):
    from rttraq import ecg

    case = synthetic("mixture=ecg")[0]
    module = {"matched": ecg.Matched(case.fs), "lullaby": ecg.Lullaby(case.fs, (90, 210))}[detector].to(device)
    leads = torch.tensor(case.leads[None, :, : round(11 * case.fs)]).to(device)
    return module(leads, module.initial_state(1, leads.shape[1]))[0].rows.bpm


def training_step(device):
    """Lightning knows no such device, so a plain loop takes its place."""
    from dqpp.tracking import load_models
    from dqpp.training import examples, fitting

    def optimise(model, loss, batches, steps, rate, device, **_):
        model.to(device)
        losses.append(loss(next(iter(batches)), 1))
        losses[0].backward()
        torch.optim.SGD(model.parameters(), rate, foreach=False).step()

    models, losses, fitting.optimise = load_models(), [], optimise
    batch = examples.draw_examples(models, "pulse", examples.FOCUS["pulse"], 1, 20, (0,), 0)
    fitting.fit(models.of("pulse").requires_grad_(), [batch], 1, 0.01, torch.device(device))
    return torch.cat([losses[0][None], models.of("pulse").steps.flatten().to(device)]).detach()


PARTS = {
    **{name: partial(tracked, name, True) for name in ("joint", "rttraq", "dpt", "stft", "anc_fusion")},
    "smoother": partial(tracked, "joint", False),
    "offline oximeter": partial(saturation, False),
    "live oximeter": partial(saturation, True),
    "deep prior": separated,
    **{name: partial(heartbeats, name) for name in ("matched", "lullaby")},
    "training step": training_step,
}


def refuses(mistake):
    try:
        with Operations(), Constructors():
            mistake(torch.ones(2).to(THERE))
    except (RuntimeError, TypeError):
        return True
    return False


if __name__ == "__main__":
    warnings.simplefilter("ignore", dqpp.InputWarning)
    assert refuses(lambda own: own + torch.ones(2)) and refuses(lambda own: own.numpy()) and not refuses(torch.sum)
    for name in sys.argv[1:] or PARTS:
        expected = PARTS[name]("cpu")
        with Operations(), Constructors():
            found = PARTS[name](THERE)
            assert isinstance(found, Elsewhere), name
        assert expected.isfinite().any(), name
        torch.testing.assert_close(found.inner, expected, rtol=0.02, atol=0.01, equal_nan=True)
        print(name, flush=True)
