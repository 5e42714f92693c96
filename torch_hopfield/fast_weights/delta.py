"""Hebb's rule and the delta rule: for one token, and for whole chunks at once.

The chunked delta rule follows Yang, Kautz and Hatamizadeh (arXiv:2412.06464).
"""

import torch
from torch import Tensor

from .._support.precision import add_product, matmul
from .decay import decay_of
from .tokens import Tokens
from .triangular import unit_lower_inverse


def one_token(tokens: Tokens, state: Tensor, corrects: bool) -> tuple[Tensor, Tensor]:
    """The definition. Tokens are `(..., 1, width)`, and the state is `(..., D, E)`."""
    query, key, value, rate, log_decay = tokens
    if log_decay is not None:
        state = state * log_decay.exp()
    if corrects:
        value = value - matmul(key, state)
    state = torch.addcmul(state, key.mT, value if rate is None else rate * value)
    return matmul(query, state), state


def in_chunks(tokens: Tokens, state: Tensor, corrects: bool) -> tuple[Tensor, Tensor]:
    """The same for `(chunks, B, C, width)`. Only the state passes from chunk to chunk.

    Within a chunk, the errors `u = v − Sᵀk` solve a triangular system in the keys' Gram matrix.
    """
    query, key, value, rate, log_decay = tokens
    writing, between, kept = key if rate is None else rate * key, None, None
    scores, gram = matmul(query, writing.mT), matmul(key, writing.mT) if corrects else None
    if log_decay is None:
        scores = scores.tril()
    else:
        between, since_start, fine = decay_of(log_decay)
        scores, query, value = scores * between, query * since_start, value * fine.reciprocal()
        key = key * since_start if corrects else key
        writing = writing * (between[..., -1:, :].mT * fine[..., -1:, :])
        kept = (since_start[..., -1:, :] * fine[..., -1:, :]).unbind()

    keys, solvers = (
        key.unbind(),
        None if gram is None else unit_lower_inverse(gram, between).unbind(),
    )
    states, errors = [], []
    for chunk, (error, written) in enumerate(zip(value.unbind(), writing.unbind(), strict=True)):
        if solvers is not None:
            error = matmul(solvers[chunk], add_product(error, keys[chunk], state, -1))
        states.append(state)
        errors.append(error)
        state = add_product(state if kept is None else kept[chunk] * state, written.mT, error)

    within = matmul(scores, torch.stack(errors) if corrects else value)
    output = add_product(within, query, torch.stack(states))
    return output if log_decay is None else output * fine, state
