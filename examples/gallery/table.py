from typing import NamedTuple


class Row(NamedTuple):
    """One line of the table. `difference` explains why the numbers are not the same."""

    quantity: str
    published: str
    theory: str
    measured: str
    method: str
    difference: str = ""


def as_markdown(rows: list[Row]) -> str:
    header = [("Quantity", "Published", "Theory", "Measured", "Method"), ("---",) * 5]
    lines = [f"| {' | '.join(cell or '–' for cell in row[:5])} |" for row in (*header, *rows)]
    notes = [f"- **{row.quantity}.** {row.difference}" for row in rows if row.difference]
    return "\n".join([*lines, "", "Where they differ:", "", *notes, ""])
