"""The projection rule: ridge regression of the values on the keys so far, at every token.

The state holds the two sums side by side: `Σ r k [k, v]ᵀ`, of shape `(B, D, D + E)`. It is in
double precision: the rounding of a token that comes again and again would add up past the ridge.
"""

import torch
from torch import Tensor

from .._support.precision import matmul, widest_float
from .._support.tracing import has_values
from .tokens import Tokens, causal, for_queries, query_rows
from .triangular import inverse_cholesky

# In a chunk, single precision loses about a millionth times `|k|² / ridge`.
MAX_SINGLE_CONDITION = 128


def one_token(tokens: Tokens, state: Tensor, ridge: float | Tensor) -> tuple[Tensor, Tensor]:
    """The definition. Tokens are `(B, 1, width)`."""
    if tokens.log_decay is not None:
        state = state.masked_fill(tokens.log_decay < 0, 0)
    state = state + sums_of(tokens)
    return read(query_rows(tokens)[0], state, ridge), state


def sums_of(tokens: Tokens) -> Tensor:
    """What these tokens add to the state."""
    key, value = (x.to(widest_float(x.device)) for x in (tokens.key, tokens.value))
    writing = key if tokens.rate is None else tokens.rate * key
    return matmul(writing.mT, torch.cat([key, value], -1))


def read(query: Tensor, state: Tensor, ridge: float | Tensor) -> Tensor:
    whitening, sums = _whitened(
        state, ridge.to(state.dtype) if isinstance(ridge, Tensor) else ridge
    )
    return matmul(matmul(query.to(state.dtype), whitening.mT), sums).to(query.dtype)


def needs_double(key: Tensor, ridge: float | Tensor) -> bool:
    """Whether keys may be too long for single precision. An accelerator would wait to look."""
    if not (key.is_cpu and has_values(key)):
        return True
    return bool((key.detach().square().sum(-1, True) > MAX_SINGLE_CONDITION * ridge).any())


def in_chunks(tokens: Tokens, state: Tensor, ridge: float | Tensor) -> tuple[Tensor, Tensor]:
    """The same for `(chunks, B, C, width)`.

    Let q and k be whitened by the keys of earlier chunks, whose solution is S. With
    `L Lᵀ = I + k kᵀ`, the chunk's output is `q S + tril(q kᵀ L⁻ᵀ) L⁻¹ (v − k S)`.
    """
    (query, count), (_, key, value, rate, resets) = query_rows(tokens), tokens
    if rate is not None:
        # The addend keeps the root's slope finite at a rate of zero.
        root = (rate + torch.finfo(rate.dtype).tiny ** 0.5).sqrt()
        key, value = root * key, root * value
    # Which of the sequences in its chunk each token belongs to. Sequence 0 began earlier.
    sequence = None if resets is None else (resets < 0).cumsum(-2)
    before, state = _running_sums(key, value, sequence, state)
    whitening, solution = _whitened(before, ridge)

    old_query, old_key = matmul(query, whitening.mT), matmul(key, whitening.mT)
    if sequence is None:
        scores, gram = matmul(old_query, old_key.mT), matmul(old_key, old_key.mT)
    else:
        goes_on, together = sequence == 0, sequence == sequence.mT
        query = old_query.where(for_queries(goes_on, count), query * ridge**-0.5)
        key = old_key.where(goes_on, key * ridge**-0.5)
        scores, gram = (
            matmul(query, key.mT) * for_queries(together, count),
            matmul(key, key.mT) * together,
        )
        old_query, old_key = old_query * for_queries(goes_on, count), old_key * goes_on

    solver = inverse_cholesky(gram + _identity(gram))
    errors = matmul(solver, value - matmul(old_key, solution))
    within = matmul(causal(matmul(scores, solver.mT), count), errors)
    return matmul(old_query, solution) + within, state


def _running_sums(
    key: Tensor, value: Tensor, sequence: Tensor | None, state: Tensor
) -> tuple[Tensor, Tensor]:
    """The state before each chunk, and after the last."""
    lasting = key if sequence is None else key * (sequence == sequence[..., -1:, :])
    sums, before = matmul(lasting.mT, torch.cat([key, value], -1)), []
    for chunk, own in enumerate(sums.unbind()):
        before.append(state.to(key.dtype))
        if sequence is not None:
            state = state.masked_fill(sequence[chunk, :, -1:] > 0, 0)
        state = state + own
    return torch.stack(before), state


def _whitened(state: Tensor, ridge: float | Tensor) -> tuple[Tensor, Tensor]:
    """`R⁻¹` for `R Rᵀ = λI + Σ r k kᵀ`, and `R⁻¹ Σ r k vᵀ`."""
    size = state.shape[-2]
    gram, sums = state.split([size, state.shape[-1] - size], -1)
    # In a very long sequence, a smaller ridge than this would be lost in the rounding of the sums.
    rounding = torch.finfo(gram.dtype).eps * gram.detach().diagonal(0, -2, -1)
    whitening = inverse_cholesky(
        gram + _identity(gram) * (4 * rounding[..., None]).clamp(min=ridge)
    )
    return whitening, matmul(whitening, sums)


def _identity(like: Tensor) -> Tensor:
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)
