"""What serves only the programs and files of earlier releases. The library never calls it."""

from . import paths, system


def install() -> None:
    for part in (system, paths):
        part.install()
