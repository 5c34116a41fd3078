"""The DDR objective as a PyTorch loss, for any network."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from pyomo_ddr.errors import InputError, MissingExtraError
from pyomo_ddr.oracles.oracle import Oracle
from pyomo_ddr.problem.problem import Problem
from pyomo_ddr.programme.batch import Array, Batch, SampleMatrix, row_dot
from pyomo_ddr.training.losses.base import ResidualLoss
from pyomo_ddr.training.losses.registry import read_residual_loss
from pyomo_ddr.validation.options import check_choice, check_count, check_number, check_option
from pyomo_ddr.validation.samples import programme_of, read_aligned

try:
    import torch
except ImportError as error:
    raise MissingExtraError("pyomo_ddr.torch needs PyTorch: pip install torch") from error

__all__ = ["DDRLoss"]

_CACHE_BYTES = 256_000_000
# What Python needs for one entry, besides its numbers.
_ENTRY_BYTES = 170


class DDRLoss(torch.nn.Module):
    """V on a batch: the prediction loss, less `lam` times the signed optimal value at the blend.

    The value is exact. The gradient holds each sample's optimal decision fixed, which makes it a
    subgradient where several decisions tie. The samples' programmes are solved together, on the CPU.

    Parameters
    ----------
    problem : Problem
        The problem whose parameters are predicted.
    lam : float
        The weight of the valuation, at least 0.
    mu : float
        The share of the true outcomes in the blend, below 1.
    anchor : bool, default False
        Measure the valuation from the true decisions. With ``mu=-1`` this adds `lam` times the SPO+ loss.
    loss : {"squared", "absolute", "huber", "pinball", None}, default "squared"
        The prediction loss, summed over the outputs. ``lam=1, mu=-1, anchor=True, loss=None`` is SPO+.
    delta : float, optional
        Where the Huber loss turns linear. Needed for that loss.
    quantile : float, optional
        The quantile that the pinball loss aims at; 0.5 if left out.
    reduction : {"mean", "sum", "none"}, default "mean"
        How the samples' values are combined.
    integers : {"exact", "relax"}, default "exact"
        Value the integer programme, or its relaxation.
    cache_size : int or "auto", default "auto"
        The most samples whose true decisions the anchor keeps. Samples are recognised by their outcomes
        and known parameters, in any order and any batch; those beyond the limit are solved each time.
        ``"auto"`` is as many as fit in 256 MB. Use 0 if no sample ever comes twice.
    n_jobs : int, optional
        The number of threads for the samples' programmes.

    Examples
    --------
    >>> import torch
    >>> from pyomo_ddr import Problem
    >>> from pyomo_ddr.datasets import shortest_path_model
    >>> model = shortest_path_model(2)
    >>> loss = DDRLoss(Problem(model, predicted=model.cost), lam=1.0, mu=-1.0, anchor=True)
    >>> network = torch.nn.Linear(5, 4)
    >>> loss(network(torch.randn(32, 5)), torch.rand(32, 4)).backward()
    """

    quantile: float | None = None  # missing from pickles of version 0.1

    def __init__(
        self,
        problem: Problem,
        lam: float,
        mu: float,
        anchor: bool = False,
        *,
        loss: str | None = "squared",
        delta: float | None = None,
        quantile: float | None = None,
        reduction: str = "mean",
        integers: str = "exact",
        cache_size: int | str = "auto",
        n_jobs: int | None = None,
    ) -> None:
        super().__init__()
        programme_of(problem)
        self.problem, self.lam, self.mu, self.anchor = problem, lam, mu, anchor
        self.loss, self.delta, self.quantile, self.reduction = loss, delta, quantile, reduction
        self._check_options()
        self._decisions = _Decisions(
            problem,
            check_option("integers", integers) == "relax",
            check_count("cache_size", cache_size, least=0, words=("auto",)),
            check_option("n_jobs", n_jobs),
        )

    def forward(
        self, predicted: torch.Tensor, Z: Any, known: Any = None, sample_weight: Any = None
    ) -> torch.Tensor:
        """Return V on a batch.

        Parameters
        ----------
        predicted : Tensor of shape (N, d)
            The predictions, in the order of `Problem.outputs`.
        Z : Tensor, array or frame of shape (N, d)
            The true outcomes. A frame's columns are matched by label.
        known : dict, Tensor, array or frame, optional
            N rows of values for each known Param, by its name; or one table of them all.
        sample_weight : Tensor or array of shape (N,), optional
            Multiplies each sample's value. ``"mean"`` then divides by the weights' sum.

        Returns
        -------
        Tensor
            A scalar, or N values for ``reduction="none"``, of the type and on the device of `predicted`.
            Gradients reach `predicted` and `Z`, but not `known` or `sample_weight`.

        Raises
        ------
        InputError
            If the data cannot be used, or a sample is infeasible, or unbounded at its blend.
        """
        loss = self._check_options()  # a schedule may have changed them
        if not (isinstance(predicted, torch.Tensor) and predicted.is_floating_point()):
            kind = predicted.dtype if isinstance(predicted, torch.Tensor) else type(predicted).__name__
            raise InputError(
                f"predicted must be a floating-point torch.Tensor, not {kind}. Pass the network's output."
            )
        tables = {"predicted": _plain(predicted), "Z": _plain(Z)}
        (forecast, outcomes), batch, weight = read_aligned(
            self.problem,
            tables,
            known=_plain(known),
            sample_weight=_plain(sample_weight),
            in_order=["predicted"],
        )
        target = Z.to(predicted) if isinstance(Z, torch.Tensor) else predicted.new_tensor(outcomes)
        if not predicted.shape == target.shape == outcomes.shape:
            predicted, target = predicted.reshape(outcomes.shape), target.reshape(outcomes.shape)
        terms = [] if loss.is_zero and self.lam else [loss.value(predicted - target).sum(dim=1)]
        if self.lam:
            with self._decisions.one_blas_thread():
                term, slope = self._decision_term(batch, outcomes, forecast, weight)
            terms.append(torch.from_numpy(self.lam * term).to(predicted))
            # The value comes from double precision, and these add nothing to it but its slope.
            for part, share in ((predicted, 1 - self.mu), (target, self.mu)):
                if part.requires_grad:
                    gradient = torch.from_numpy(self.lam * share * slope).to(predicted)
                    terms.append((gradient * (part - part.detach())).sum(dim=1))
        values = sum(terms[1:], terms[0])
        if weight is not None:
            values = values * predicted.new_tensor(
                weight / weight.mean() if self.reduction == "mean" else weight
            )
        if self.reduction == "none":
            return values
        return values.mean() if self.reduction == "mean" else values.sum()

    def extra_repr(self) -> str:
        """Return the settings, for printing."""
        names = ("lam", "mu", "anchor", "loss", "reduction")
        return ", ".join(f"{name}={getattr(self, name)!r}" for name in names)

    def _check_options(self) -> ResidualLoss:
        """Check the options, and return the prediction loss."""
        check_number("lam", self.lam, least=0)
        for name in ("mu", "anchor"):
            check_option(name, getattr(self, name))
        check_choice("reduction", self.reduction, ("mean", "sum", "none"))
        loss = read_residual_loss(vars(self))
        for name, value in vars(loss).items():
            if value == "auto":  # a batch is too small to set it from
                check_number(name, getattr(self, name), above=0)
        return loss

    def _decision_term(
        self, batch: Batch, Z: Array, forecast: Array, weight: Array | None
    ) -> tuple[Array, Array]:
        """Return what `lam` multiplies for each sample, and its slope in the blend."""
        blend, oracle = Z + (1 - self.mu) * (forecast - Z), self._decisions.oracle(batch)
        anchor = (
            self._decisions.in_hindsight(oracle, Z) if self.anchor else np.zeros((len(Z), Z.shape[1] + 1))
        )
        answer = oracle.minimise_leniently(batch.cost(blend))
        unbounded = np.flatnonzero(answer.unbounded & (True if weight is None else weight > 0))
        if len(unbounded):
            variable = batch.variables[int(np.abs(answer.y[unbounded[0]]).argmax())]
            raise InputError(
                f"Sample {unbounded[0]} of the batch is unbounded along {variable} at its blend of outcome "
                "and prediction, so the loss is infinite. Bound that variable, raise mu, or keep the "
                "network's output in range, for instance with a final softplus."
            )
        slope = anchor[:, :-1] - batch.exposure(answer.y)
        return row_dot(blend, slope) + (anchor[:, -1] - batch.known_cost(answer.y)), slope


class _Decisions:
    """The oracle, and what it has told of the true decisions. Copies and pickles start afresh."""

    def __init__(self, problem: Problem, relax: bool, cache_size: Any, n_jobs: int | None) -> None:
        self.problem, self.relax, self.n_jobs = problem, relax, n_jobs
        entry = _ENTRY_BYTES + 8 * (len(problem.outputs) + 1)
        self.cache_size: int = _CACHE_BYTES // entry if cache_size == "auto" else cache_size
        self.kept: dict[bytes, bytes] = {}
        self._varying = [name for name, part in problem.programme.parts.items() if len(part.slots)]
        self._libraries = ThreadpoolController().select(user_api="blas").lib_controllers
        self._oracle: Oracle | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return _Decisions, (self.problem, self.relax, self.cache_size, self.n_jobs)

    @contextmanager
    def one_blas_thread(self) -> Iterator[None]:
        # NumPy's threads and PyTorch's each spin while idle, and would take turns at starving the other.
        counts = [library.get_num_threads() for library in self._libraries]
        try:
            for library in self._libraries:
                library.set_num_threads(1)
            yield
        finally:
            for library, count in zip(self._libraries, counts, strict=True):
                library.set_num_threads(count)

    def oracle(self, batch: Batch) -> Oracle:
        if self._oracle is None:
            self._oracle = Oracle(batch, relax=self.relax, n_jobs=self.n_jobs)
        else:
            self._oracle.rebind(batch)
        return self._oracle

    def in_hindsight(self, oracle: Oracle, Z: Array) -> Array:
        """Return the exposure of each sample's true decision, then its known cost."""
        keys = self._keys(oracle.batch, Z)
        found = [self.kept.get(key, b"") for key in keys]
        if not all(found):
            new = np.flatnonzero([not each for each in found])
            batch, y = oracle.batch.take(new), oracle.decide(Z[new], new)
            for n, row in zip(new, np.column_stack([batch.exposure(y), batch.known_cost(y)]), strict=True):
                found[n] = row.tobytes()
                # Epochs pass over the samples in turn, so evicting old ones would lose every hit.
                if len(self.kept) < self.cache_size:
                    self.kept[keys[n]] = found[n]
        return np.frombuffer(b"".join(found)).reshape(len(Z), -1)

    def _keys(self, batch: Batch, Z: Array) -> list[bytes]:
        """Return a digest of each sample's outcomes, and of all that its known parameters reach."""
        columns = [Z]
        for name in self._varying:
            if hasattr(batch, name):
                numbers = getattr(batch, name)
                numbers = numbers.data if isinstance(numbers, SampleMatrix) else numbers
                columns.append(numbers.reshape(len(Z), -1))
        return [hashlib.blake2b(row.tobytes(), digest_size=16).digest() for row in np.hstack(columns)]


def _plain(data: Any) -> Any:
    """Return tensors, also those in a dict, as arrays of doubles; NumPy has no bfloat16."""
    if isinstance(data, dict):
        return {name: _plain(values) for name, values in data.items()}
    if isinstance(data, torch.Tensor) and data.is_floating_point():
        return data.detach().cpu().double().numpy()
    return data
