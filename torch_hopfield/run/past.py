"""What a run carries from step to step, beside the state: its past, and the dynamics' own tensors.

Within one step, a term that reads the past is a constant input. So any engine can take that step.
"""

from collections import deque
from collections.abc import Sequence

import torch
from torch import Tensor

from .._support.tracing import has_values
from .._support.trials import RepeatedTrials
from .carry import along_rows
from .loop import Engine, Span
from .plan import Plan
from .stopping import FAILED, RESTING, RUNNING, is_near
from .terms import Lags, Term, total_field
from .update_orders import Integrator

MAX_DELAYED_ENTRIES = 1 << 30


def _near(new: Tensor, old: Tensor, tol: float) -> Tensor:
    """For each sample, whether no entry differs by more than the relative tolerance."""
    near = is_near(new, old, tol) if new.is_floating_point() else new == old
    return near.unsqueeze(-1).flatten(1).all(1)


class _Delay:
    """The last `steps` signals, oldest first. No step costs more for a longer delay.

    They are what is left of an `earlier` run's, `(B, steps, N)`, and then this run's.
    """

    def __init__(self, steps: int, cue: Tensor, earlier: Tensor | None, plan: Plan) -> None:
        self.steps, self.count = steps, 0
        silence = torch.zeros_like(cue)[:, None].expand(-1, steps, -1)
        self.earlier = silence if earlier is None else earlier
        # Only the first `due` signals arrive within this run. Of the rest, the extremes suffice.
        due = min(steps, plan.temperatures.steps)
        self.due = [silence[:, 0]] * due if earlier is None else earlier[:, :due].unbind(1)
        rest = silence[:, : min(1, steps - due)] if earlier is None else earlier[:, due:].detach()
        self.extremes = [rest.amin(1), rest.amax(1)] if rest.shape[1] else []
        # A sample that pauses needs the signals that were its last.
        self.recent: deque[Tensor] = deque(maxlen=steps if plan.lengths is None else None)
        self.taken = None if plan.lengths is None else torch.zeros_like(cue[:, :1]).long()

    def output(self) -> Tensor:
        return self.due[self.count] if self.count < self.steps else self.recent[-self.steps]

    def push(self, signal: Tensor, paused: Tensor | None) -> None:
        self.recent.append(signal)
        self.count += 1
        if self.taken is not None:
            self.taken = self.taken + (1 if paused is None else ~paused)

    def saved(self) -> Tensor:
        recent = [torch.stack(list(self.recent), 1)] if self.recent else []
        if self.taken is None:
            return torch.cat([self.earlier[:, self.count :], *recent], 1)
        places = self.taken + torch.arange(self.steps, device=self.taken.device)
        return torch.cat([self.earlier, *recent], 1).take_along_dim(places[..., None], 1)

    def rests_at(self, state: Tensor, tol: float) -> Tensor:
        ends = [*self.due[self.count : self.count + 1], *self.extremes, self.recent[-1]]
        rests = _near(torch.stack(ends, 1), state[:, None], tol)
        if _none(rests):
            return rests
        if self.taken is not None:
            return _near(self.saved(), state[:, None], tol)
        line = [*self.due[self.count :], *self.recent]
        return rests & _near(torch.stack(line, 1), state[:, None], tol)


class _Filter:
    """A running mean of the signal, which moves by `rate` of the way in each step."""

    def __init__(self, rate: float, cue: Tensor, saved: Tensor | None) -> None:
        self.rate, self.trace = rate, torch.zeros_like(cue) if saved is None else saved

    def output(self) -> Tensor:
        return self.trace

    saved = output

    def push(self, signal: Tensor, paused: Tensor | None) -> None:
        trace = self.trace.lerp(signal, self.rate)
        self.trace = trace if paused is None else self.trace.where(paused, trace)

    def rests_at(self, state: Tensor, tol: float) -> Tensor:
        # Rounding stops a slow trace short of its goal.
        return _near(self.trace, state, max(tol, torch.finfo(state.dtype).eps / self.rate))


def _none(mask: Tensor) -> bool:
    """Whether nothing is set, as far as that can be seen without a wait."""
    return mask.is_cpu and has_values(mask) and not mask.any()


class HistoryEngine(Engine):
    """Feeds `inner` one step at a time, and stops a sample only once all that it carries rests."""

    _paused: Tensor | None = None

    def __init__(self, inner: Engine, plan: Plan, cue: Tensor) -> None:
        self.inner, self.plan, self.state, self._now = inner, plan, cue, cue
        self.status = torch.zeros_like(cue[:, 0], dtype=torch.long)
        self.steps, self._may_have_stopped = torch.zeros_like(self.status), False
        # `inner` moves on with all samples, so this keeps what each carried when it stopped.
        self._at_stop: dict[str, Tensor] = {}
        # At a fixed point the past equals the present, so all terms then read the state.
        self._steady = plan.replace(terms=[*plan.terms, *plan.past]).narrowed_terms(cue)
        self._exact, self._trial = plan.sums_exactly(cue), RepeatedTrials(plan.user_modules())
        self._terms = {
            lags: [term.prepared(cue, self._exact) for term in plan.past if term.lags == lags]
            for lags in (term.lags for term in plan.past)
        }
        stages = stages_of(plan.past)
        delay = sum(int(lags[-1][1]) for lags in stages if lags[-1][0] == "delayed")
        if delay * cue.numel() > MAX_DELAYED_ENTRIES:
            raise ValueError(
                f"delays of {delay} steps in all hold {delay * cue.numel()} activities of this "
                f"batch, but the limit is {MAX_DELAYED_ENTRIES}; use a smaller batch, or "
                ".filtered(tau)"
            )
        self._stages = {lags: self._stage(lags, cue) for lags in stages}

    def _stage(self, lags: Lags, cue: Tensor) -> _Delay | _Filter:
        carry, update_order, (kind, amount) = self.plan.carry, self.plan.update_order, lags[-1]
        saved = None if carry is None else carry.tensors[stage_name(lags)]
        if kind == "delayed":
            return _Delay(int(amount), cue, saved, self.plan)
        update_order = getattr(update_order, "inner", update_order)
        step = update_order.dt if isinstance(update_order, Integrator) else 1.0
        if amount < step:
            raise ValueError(
                f"a time constant of {amount:g} is below the step of {step:g}, so the filter would "
                "overshoot; use a larger tau, a smaller dt, or the couplings without a filter"
            )
        return _Filter(step / amount, cue, saved)

    @property
    def previous(self) -> Tensor:
        return self.inner.previous

    def stride(self, unchecked: int) -> int:
        return 1

    def carried(self) -> dict[str, Tensor]:
        past = {stage_name(lags): stage.saved() for lags, stage in self._stages.items()}
        found = self.inner.carried() | past
        for name, value in self._at_stop.items():
            found[name] = value.where(along_rows(self.status == RESTING, value), found[name])
        return found

    def pause(self, ended: Tensor) -> None:
        self.inner.pause(ended)
        self._paused = ended[:, None]

    def verify(self) -> None:
        """Every step after which a sample may stop has been checked already."""

    def advance(self, span: Span) -> None:
        plan, before, checked = self.plan, self._now, span.first_stop == 0
        drive = self._drive = plan.drive if span.drives is None else span.drives[0]
        signals = {lags: stage.output() for lags, stage in self._stages.items()} | {(): before}
        for lags, terms in self._terms.items():
            drive = total_field(terms, signals[lags], drive, self._exact)
        for lags, stage in self._stages.items():
            stage.push(signals[lags[:-1]], self._paused)
        own = {name: value.detach().clone() for name, value in self._own().items() if checked}
        drives = None if drive is None else [drive] if plan.differentiable else drive[None]
        self.inner.advance(Span(span.first, span.temperatures, drives, 1, 1))
        self._now, running = self.inner.snapshot(), self.status == RUNNING
        self.state = (
            self._now.where(running[:, None], self.state) if self._may_have_stopped else self._now
        )
        statuses = self.inner.status
        if checked:
            self._may_have_stopped = True
            rests = self._rests(before.detach(), own)
            statuses = torch.where(statuses == FAILED, FAILED, rests * RESTING)
            if plan.first_stop < plan.temperatures.steps - 1 and not _none(rests & running):
                self._at_stop = {name: value.clone() for name, value in self.carried().items()}
        self.status, self.steps = self.status + running * statuses, self.steps + running

    def _own(self) -> dict[str, Tensor]:
        """The tensors that a user's `step` keeps."""
        return self.inner.carried() if self.plan.carried else {}

    @torch.no_grad()
    def _rests(self, before: Tensor, own: dict[str, Tensor]) -> Tensor:
        plan, now = self.plan, self._now.detach()
        rests = _near(now, before, plan.tol)
        for name, value in own.items():
            rests = rests & _near(self._own()[name].detach(), value, plan.carried_tol)
        for stage in self._stages.values():
            rests = rests if _none(rests) else rests & stage.rests_at(now, plan.carried_tol)
        if _none(rests):
            return rests
        with self._trial():
            field = total_field(self._steady, now, self._drive, self._exact)
            fixed = plan.is_fixed_point(now, field)
            return rests & self.inner.verdict(fixed, before, now, field)


def stages_of(terms: Sequence[Term]) -> list[Lags]:
    """Each delay and filter, named by the lags that lead to it. Its signal is the one before."""
    return list({t.lags[: n + 1]: None for t in terms for n in range(len(t.lags))})


def stage_name(lags: Lags) -> str:
    return ".".join(f"{kind}({amount!r})" for kind, amount in lags)
