"""Losses that train a network without differentiating its dynamics."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ._support import checks as check
from ._support.differentiation import gradient_at
from ._support.parametrizations import cached_parametrizations
from ._support.precision import full_precision
from ._support.tensors import to_device
from ._support.tracing import has_values
from .couplings import Layered
from .couplings.batch import broadcast_state
from .dynamics import Blocks, Dynamics
from .dynamics.grouping import require_no_self_coupling
from .dynamics.sampling import require_boltzmann
from .likelihood import require_activities, require_discrete, require_exact_field
from .network import HopfieldNetwork
from .planning.arguments import Call
from .run import noise, probing
from .run.plan import plan_for
from .run.terms import total_field


def equilibrium_propagation(
    network: HopfieldNetwork,
    state: Tensor,
    cost: Callable[[Tensor], Tensor],
    *,
    external: Tensor | None = None,
    clamp: Tensor | None = None,
    beta: float = 0.1,
) -> Tensor:
    """The cost at the fixed point, with its gradient estimated by equilibrium propagation.

    The network settles freely, and then twice more under the extra input `∓β ∂C/∂s`. The gradient
    to any parameter θ is `(∂E/∂θ at s₊ − ∂E/∂θ at s₋) / 2β`, with an error of order β². It also
    reaches whatever computed `external`, and any parameters of `cost`.

    Args:
        network: Graded neurons, couplings with an energy, and zero temperature.
        state: Where the free run starts, `(..., N)`.
        cost: Maps settled states to one cost per sample, or to their mean.
        external: As in `HopfieldNetwork.run`.
        clamp: As in `HopfieldNetwork.run`.
        beta: The strength of the nudge.

    Returns:
        The mean cost, a scalar. Call `backward()` on it.

    Examples:
        >>> network = hop.HopfieldNetwork(hop.Dense(torch.zeros(2, 2)), hop.Graded(), bias=True)
        >>> cost = lambda settled: (settled[..., 0] - 0.5) ** 2
        >>> hop.equilibrium_propagation(network, torch.zeros(2), cost, beta=0.01).backward()
        >>> network.bias.grad.round(decimals=2)
        tensor([-1.,  0.])
    """
    beta = check.positive("beta", beta)
    if not network.neurons.smooth or network.dynamics.heated:
        raise ValueError(
            "equilibrium propagation needs graded neurons at zero temperature; for discrete or "
            "stochastic ones use contrastive_divergence or gradient='straight-through'"
        )
    with cached_parametrizations(network):
        with torch.no_grad():
            free = network(state, external=external, clamp=clamp)
        loss = cost(free).mean()
        if not torch.is_grad_enabled():
            return loss
        slope = gradient_at(lambda settled: cost(settled).mean(), free).detach()
        nudge = beta * max(1, free[..., 0].numel()) * slope
        weights = network.couplings.energy_weights()
        nudge = nudge if weights is None else nudge / weights.detach()
        towards, away = (
            _nudged_energy(network, state, free, external, clamp, push) for push in (-nudge, nudge)
        )
    contrast = (towards - away).mean()
    return loss + (contrast - contrast.detach()) / (2 * beta)


def _nudged_energy(
    network: HopfieldNetwork,
    state: Tensor,
    free: Tensor,
    external: Tensor | None,
    clamp: Tensor | None,
    push: Tensor,
) -> Tensor:
    with torch.no_grad():
        pushed = network(free, external=push if external is None else external + push, clamp=clamp)
        pushed = network.neurons.confine(pushed)
    if clamp is None:
        return network.energy(pushed, external)
    pushed = torch.where(check.mask("clamp", clamp, pushed.device), state, pushed)
    if type(network).energy is not HopfieldNetwork.energy:  # a subclass's may not take `clamp`
        return network.energy(pushed, external)
    return network.energy(pushed, external, clamp)


def contrastive_divergence(
    network: HopfieldNetwork,
    data: Tensor,
    *,
    hidden: Tensor | None = None,
    start: Tensor | None = None,
    chain: Tensor | None = None,
    external: Tensor | None = None,
    generator: torch.Generator | None = None,
) -> Tensor:
    """`(mean E(data) − mean E(samples)) / T`, whose gradient estimates that of −ln likelihood.

    The samples come from running the network on the data, so `max_steps` is the k of CD-k.

    Args:
        network: Symmetric couplings with a zero diagonal, under `Asynchronous` or `Blocks` dynamics
            that end at a positive temperature T. No other built-in network samples `exp(−E/T)`.
        data: `(..., N)`.
        hidden: A mask of neurons that have no data. They are sampled with the others clamped.
        start: Where the samples start instead. It is left unchanged.
        chain: A persistent chain, `(..., N)`: the samples start from it, and replace it in place.
        external: As in `HopfieldNetwork.run`.
        generator: As in `HopfieldNetwork.run`.

    Examples:
        >>> couplings = hop.Dense(torch.zeros(2, 2), trainable=True)
        >>> sampler = hop.Asynchronous(temperature=1.0, max_steps=1)
        >>> network = hop.HopfieldNetwork(couplings, dynamics=sampler)
        >>> hop.contrastive_divergence(network, torch.ones(500, 2)).backward()
        >>> bool(couplings.weight.grad[0, 1] < 0)
        True
    """
    dynamics = network.dynamics
    temperatures = _temperatures(dynamics)
    if not isinstance(temperatures, Tensor) and temperatures[-1] == 0:
        raise ValueError(
            "contrastive divergence needs samples, but the dynamics end at zero temperature; use "
            "e.g. hop.Asynchronous(temperature=1.0, max_steps=1)"
        )
    data = check.real("data", data, check.placement(network)[0])
    data = data if data.is_floating_point() else check.floats("data", data)
    if data.is_cpu and has_values(data):
        check.finite("data", data)
    if chain is not None:
        _check_chain(chain, start, network)
        start = chain

    @torch.no_grad()
    def sample(state: Tensor, free: Tensor | None = None) -> Tensor:
        clamp = None if free is None else ~free
        return _sample(network, Call(state, external, clamp, generator=generator))

    with cached_parametrizations(network):
        require_boltzmann(network.couplings, network.neurons, dynamics)
        if hidden is not None:
            hidden = check.mask("hidden", hidden, data.device)
            data = (
                sample(data, hidden)
                if not data.requires_grad
                else sample(data, hidden).where(hidden, data)
            )
        samples = sample(data if start is None else start)
        if samples.shape == data.shape:
            of_data, of_samples = (
                network.energy(torch.stack([data, samples]), external).reshape(2, -1).mean(1)
            )
        else:
            of_data, of_samples = (network.energy(x, external).mean() for x in (data, samples))
    if chain is not None:
        chain.copy_(samples)
    return (of_data - of_samples) / (temperatures[-1] * network.temperature_unit)


def pseudo_likelihood(
    network: HopfieldNetwork,
    data: Tensor,
    *,
    external: Tensor | None = None,
    drop: float = 0.0,
    generator: torch.Generator | None = None,
) -> Tensor:
    """`−Σ_i ln P(s_i | all other sites)`, averaged over the data. It needs no sampling.

    Args:
        network: Binary, multi-level or Potts neurons, and couplings with none within a site. They
            may be a batch of networks. P is taken at the last temperature of the dynamics.
        data: `(..., N)`, in the neurons' levels.
        external: As in `HopfieldNetwork.run`.
        drop: The chance with which each site of a sample is silent in the others' fields. The
            loss then also learns constraints that follow from other ones.
        generator: The source of that noise.

    Examples:
        >>> couplings = hop.Dense(torch.zeros(2, 2), trainable=True)
        >>> network = hop.HopfieldNetwork(couplings, dynamics=hop.Asynchronous(temperature=1.0))
        >>> hop.pseudo_likelihood(network, torch.ones(5, 2)).backward()
        >>> couplings.weight.grad
        tensor([[ 0., -1.],
                [-1.,  0.]])
    """
    neurons, drop = network.neurons, check.number("drop", drop, 0, 1)
    require_discrete(neurons, "pseudo_likelihood")
    temperature = _temperatures(network.dynamics)[-1]
    if not isinstance(temperature, Tensor) and temperature == 0:
        raise ValueError(
            "pseudo_likelihood needs probabilities, but the dynamics end at zero temperature; use "
            "e.g. hop.Asynchronous(temperature=1.0)"
        )
    if drop == 1:
        raise ValueError("drop=1 would silence every site; use a share below 1, such as 0.25")
    data, call = network._hop_flat_call(data, external)
    flat = shown = call.state
    with full_precision(flat.device):
        terms = network.couplings._hop_terms_for(data.shape, flat.dtype)
        if any(term.lags for term in terms):
            raise ValueError(
                "delayed or filtered couplings need a past, which data has not; use "
                "network.log_prob on trajectories"
            )
        plan = plan_for(terms, neurons, one_at_a_time=True)
        require_exact_field(plan, "pseudo_likelihood")
        require_no_self_coupling(probing.with_matrices(terms, flat, False), plan.rules, flat)
        if drop:
            firsts = torch.from_numpy(plan.rules.sites(network.size).first_neurons)
            chances = noise.draw(torch.rand, flat, generator)[:, to_device(firsts, flat.device)]
            shown = flat * (chances >= drop)
        field = total_field(plan.terms, shown, call.external, exact=False)
        logs = neurons._hop_log_prob(field / network.temperature_unit, flat, temperature)
    require_activities("data", logs, field, neurons)
    return -logs.sum(-1).mean()


def _check_chain(chain: Any, start: Tensor | None, network: HopfieldNetwork) -> None:
    if start is not None:
        raise ValueError("start and chain both say where the samples start; pass one of them")
    if not isinstance(chain, Tensor) or not chain.is_floating_point() or chain.requires_grad:
        raise TypeError(
            "chain is advanced in place, so it must be a floating tensor without a gradient; pass "
            "e.g. data.detach().float().clone()"
        )
    check.ends_with("chain", chain, (network.size,))
    shared = any(n > 1 and step == 0 for n, step in zip(chain.shape, chain.stride(), strict=True))
    if shared or broadcast_state(chain, network.couplings._hop_batch()).shape != chain.shape:
        raise ValueError(
            "chain needs memory of its own for each sample of each network; expand it to "
            "(..., *batch_shape, N), and call .clone()"
        )


def _temperatures(dynamics: Dynamics) -> Any:
    """One for each step, or one for all. They are a tensor if they are trained."""
    given = dynamics._hop_temperature_schedule()
    return given.values if given.trained is None else given.trained.flatten()


def _sample(network: HopfieldNetwork, call: Call) -> Tensor:
    """The final states. Without a subclass's `run` in the way, they may skip all bookkeeping."""
    layered = isinstance(network.couplings, Layered) and type(network.dynamics) is Blocks
    if layered and type(network).run is HopfieldNetwork.run:
        return network._run(Call(*call[:-2], states_only=True, unchecked=True)).state
    given = {"external": call.external, "clamp": call.clamp, "generator": call.generator}
    return network.run(call.state, **given).state
