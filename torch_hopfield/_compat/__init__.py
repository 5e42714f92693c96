"""What serves only the programs and files of earlier releases. The library never calls it."""

from . import attributes, migrations, paths


def install() -> None:
    for part in (attributes, migrations, paths):
        part.install()
