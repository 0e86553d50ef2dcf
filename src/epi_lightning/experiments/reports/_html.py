"""The pieces of a report's page. All text goes through `escape`."""

import base64
import io
from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

from matplotlib.figure import Figure

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff;
       max-width: 1150px; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h2 { margin-top: 3rem; border-bottom: 1px solid #d5dae1 }
.table { overflow-x: auto; margin: 1rem 0 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .3rem .8rem; border-bottom: 1px solid #e4e8ed;
         text-align: left; white-space: nowrap }
figure { margin: 1.5rem 0 } img { max-width: 100%; height: auto }
figcaption, .note { color: #556070 }
summary { cursor: pointer; margin: .5rem 0 }
.box { margin: 1rem 0; padding: .5rem 1rem; border-left: 4px solid #8a94a3; background: #f4f6f8 }
.box p { margin: .3rem 0 } .box.unsafe { border-color: #b3261e; background: #fdf1f0 }
strong.unsafe { color: #b3261e }
"""
_DPI = 150


def page(title: str, body: Iterable[str]) -> str:
    head = (
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<title>{escape(title)}</title><link rel="icon" href="data:,"><style>{_STYLE}</style>'
    )
    top = f'<!doctype html>\n<html lang="en"><head>{head}</head><body>\n<h1>{escape(title)}</h1>'
    return "\n".join([top, *body, "</body></html>\n"])


def box(title: str, sentences: Sequence[str], unsafe: bool) -> str:
    text = "".join(f"<p>{escape(sentence)}</p>" for sentence in sentences)
    return f'<div class="box{" unsafe" * unsafe}"><p><b>{escape(title)}</b></p>{text}</div>'


def folded(title: str, html: str, unfolded: bool = False) -> str:
    return f"<details{' open' * unfolded}><summary>{escape(title)}</summary>{html}</details>"


def number(name: str, value: Any) -> str:
    if not isinstance(value, float):
        return "" if value is None else str(value)
    if "_rate" in name or name.startswith("value_error"):
        # A rare violation must not be rounded to none.
        return f"{100 * value:.2g}%" if 0 < value < 0.001 else f"{value:.1%}"
    return f"{value:.4g}"


def table(rows: Sequence[dict[str, Any]]) -> str:
    columns = list(dict.fromkeys(key for row in rows for key, value in row.items() if value != ""))
    if not columns:
        return ""
    head = "".join(f"<th>{escape(column.replace('_', ' '))}</th>" for column in columns)
    lines = (
        "".join(f"<td>{escape(number(column, row.get(column)))}</td>" for column in columns)
        for row in rows
    )
    return (
        f'<div class="table"><table><tr>{head}</tr><tr>{"</tr><tr>".join(lines)}</tr></table></div>'
    )


def figure(drawn: Figure | None, caption: str) -> str:
    if drawn is None:
        return ""
    data = io.BytesIO()
    drawn.savefig(data, format="png", dpi=_DPI)
    source = "data:image/png;base64," + base64.b64encode(data.getvalue()).decode()
    image = f'<img src="{source}" width="{drawn.get_figwidth() * 90:.0f}" alt="{escape(caption)}">'
    return f"<figure>{image}<figcaption>{escape(caption)}</figcaption></figure>"
