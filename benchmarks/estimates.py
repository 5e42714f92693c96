"""How well the gradients of discrete neurons point along the exact one."""

from tests.training.test_stepwise import mean_cosine

from .harness import Setting, heading, note


def run(setting: Setting) -> None:
    heading("The mean cosine with the exact gradient: six neurons at T = 0.5, 48 networks")
    for gradient in ("stepwise", "straight-through"):
        cosines = (f"{mean_cosine(gradient, steps):.2f}" for steps in (4, 8))
        note(f"{gradient}, 4 and 8 steps", "; ".join(cosines))
