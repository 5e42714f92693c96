"""The one table of the rules by which a token writes to the state."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from . import delta, projection
from .tokens import Tokens

# From tokens, a state and the ridge to the output and the new state.
Form = Callable[[Tokens, Tensor, float | Tensor], tuple[Tensor, Tensor]]


class Rule(NamedTuple):
    """A rule in its two forms.

    Attributes:
        decays: Whether it takes a `log_decay`.
        keeps_gram: Whether its state holds the keys' Gram matrix too, and so is `(D, D + E)`.
    """

    one_token: Form
    in_chunks: Form
    decays: bool
    keeps_gram: bool


def _additive(corrects: bool) -> Rule:
    return Rule(
        lambda tokens, state, ridge: delta.one_token(tokens, state, corrects),
        lambda tokens, state, ridge: delta.in_chunks(tokens, state, corrects),
        decays=True,
        keeps_gram=False,
    )


RULES = {
    "hebb": _additive(corrects=False),
    "delta": _additive(corrects=True),
    "projection": Rule(projection.one_token, projection.in_chunks, decays=False, keeps_gram=True),
}
