"""Hebb's rule and the delta rule: for one token, and for whole chunks at once.

The chunked delta rule follows Yang, Kautz and Hatamizadeh (arXiv:2412.06464).
"""

import torch
from torch import Tensor

from .._support.precision import add_product, matmul
from .decay import decay_of, with_channel_decay
from .tokens import Tokens, causal, for_queries, query_rows
from .triangular import unit_lower_inverse


def one_token(tokens: Tokens, state: Tensor, corrects: bool) -> tuple[Tensor, Tensor]:
    """The definition. From `(..., 1, width)` and a state `(..., D, E)` to `(..., G, E)`."""
    query, key, value, rate, log_decay = tokens
    if log_decay is not None:
        state = state * (log_decay if log_decay.shape[-1] == 1 else log_decay.mT).exp()
    if corrects:
        value = value - matmul(key, state)
    state = torch.addcmul(state, key.mT, value if rate is None else rate * value)
    return matmul(query if query.shape == key.shape else query_rows(tokens)[0], state), state


def in_chunks(tokens: Tokens, state: Tensor, corrects: bool) -> tuple[Tensor, Tensor]:
    """The same for `(chunks, B, C, width)`. Only the state passes from chunk to chunk.

    Within a chunk, the errors `u = v − Sᵀk` solve a triangular system in the keys' Gram matrix.
    """
    (query, count), (_, key, value, rate, log_decay) = query_rows(tokens), tokens
    writing, between, kept, fine = key if rate is None else rate * key, None, None, None
    if log_decay is not None and log_decay.shape[-1] > 1:
        rows = query.unflatten(-2, (-1, count))
        rows = torch.cat([rows, key[..., None, :]], -2) if corrects else rows
        products, rows, writing, kept = with_channel_decay(rows, writing, log_decay)
        scores, query = (x[..., :count, :].flatten(-3, -2) for x in (products, rows))
        gram, key = products[..., -1, :] if corrects else None, rows[..., -1, :]
    else:
        scores, gram = matmul(query, writing.mT), matmul(key, writing.mT) if corrects else None
        if log_decay is None:
            scores = causal(scores, count)
        else:
            between, since_start, fine = decay_of(log_decay)
            scores, query = (
                scores * for_queries(between, count),
                query * for_queries(since_start, count),
            )
            key, value = key * since_start if corrects else key, value * fine.reciprocal()
            writing = writing * (between[..., -1:, :].mT * fine[..., -1:, :])
            kept = since_start[..., -1:, :] * fine[..., -1:, :]

    solvers = None if gram is None else unit_lower_inverse(gram, between)
    errors, states, state = _from_chunk_to_chunk(state, key, value, writing, solvers, kept)
    output = add_product(matmul(scores, errors), query, states)
    return output if fine is None else output * for_queries(fine, count), state


def _from_chunk_to_chunk(
    state: Tensor,
    key: Tensor,
    value: Tensor,
    writing: Tensor,
    solvers: Tensor | None,
    kept: Tensor | None,
) -> tuple[Tensor, Tensor, Tensor]:
    """What each chunk writes, the state before each, and the state after the last."""
    keys, inverses, shares = (None if x is None else x.unbind() for x in (key, solvers, kept))
    states, errors = [], []
    for chunk, (error, written) in enumerate(zip(value.unbind(), writing.unbind(), strict=True)):
        if keys is not None and inverses is not None:
            error = matmul(inverses[chunk], add_product(error, keys[chunk], state, -1))
        states.append(state)
        errors.append(error)
        state = add_product(state if shares is None else shares[chunk] * state, written.mT, error)
    return value if solvers is None else torch.stack(errors), torch.stack(states), state
