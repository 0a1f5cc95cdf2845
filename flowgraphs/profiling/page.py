"""A profile as one HTML page, which needs no other file and runs no script."""

from collections.abc import Iterable, Sequence
from html import escape
from importlib.resources import files
from string import Template

from flowgraphs.profiling.diagram import flowgraph_svg
from flowgraphs.profiling.measure import Profile
from flowgraphs.profiling.plots import plots
from flowgraphs.profiling.tables import BLOCK_COLUMNS, block_rows, findings


def html_page(profile: Profile) -> str:
    bottleneck = profile.bottleneck.name
    trials = [(f"{t.rate:,.0f}", f"{t.p99_ms:.1f}", t.fault or "sustained") for t in profile.trials]
    return Template(files(__package__).joinpath("page.html").read_text(encoding="utf-8")).substitute(
        title=escape(profile.title),
        findings="".join(
            f"<dt>{escape(name)}</dt><dd>{escape(text)}</dd>" for name, text in findings(profile)
        ),
        flowgraph=flowgraph_svg(profile.flat_out.blocks, bottleneck),
        blocks=_table(BLOCK_COLUMNS, block_rows(profile), marked=bottleneck),
        trials="<h2>Rates tried</h2>" + _table(("symbols/s", "p99 ms", "outcome"), trials) if trials else "",
        plots="".join(
            f"<figure><figcaption>{escape(caption)}</figcaption>"
            f'<img alt="{escape(caption)}" src="{image}"></figure>'
            for caption, image in plots(profile)
        ),
    )


def _table(columns: Sequence[str], rows: Iterable[Sequence[str]], marked: str = "") -> str:
    head = "".join(f"<th>{escape(column)}</th>" for column in columns)
    body = "".join(
        ('<tr class="bottleneck">' if row[0] == marked else "<tr>")
        + "".join(f"<td>{escape(cell)}</td>" for cell in row)
        + "</tr>"
        for row in rows
    )
    return f'<div class="scrolls"><table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table></div>'
