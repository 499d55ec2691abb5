"""Pieces of a page. Each function takes plain text and escapes it, so a user's names stay text."""

import base64
import io
from collections.abc import Sequence
from html import escape
from importlib import resources
from typing import Any

from cfgeo._report.typeset import Row, html_rows

_DPI = 110  # sharp at the page's width, at about 100 kB a map
# The page can fetch nothing and run nothing, whatever it holds.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def page(title: str, lead: str, sections: dict[str, list[str]]) -> str:
    """A whole document. `lead` and the contents of the `sections` are HTML."""
    style = resources.files(__package__).joinpath("report.css").read_text("utf-8")
    links = " ".join(f'<a href="#{name.lower()}">{name}</a>' for name in sections)
    body = "".join(
        f'<section id="{name.lower()}"><h2>{name}</h2>\n' + "\n".join(parts) + "\n</section>\n"
        for name, parts in sections.items()
    )
    return (
        f'<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        f'<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{escape(title)}</title>\n<style>\n{style}</style></head>\n"
        f"<body><header><h1>{escape(title)}</h1>\n{lead}\n<nav>{links}</nav></header>\n{body}</body></html>\n"
    )


def paragraph(text: str, kind: str = "text") -> str:
    """`kind` is text, note or warning."""
    return f'<p class="{kind}">{escape(text)}</p>'


def table(header: Row | None, rows: Sequence[Row], sides: str) -> str:
    """`sides` is as in `html_rows`."""
    head = "" if header is None else f"<thead>{html_rows([header], sides, 'th')}</thead>"
    return wide(f"<table>{head}<tbody>{html_rows(rows, sides)}</tbody></table>")


def wide(html: str) -> str:
    """What may be wider than a small screen."""
    return f'<div class="wide">{html}</div>'


def picture(figure: Any, caption: str) -> str:
    """A matplotlib figure as an embedded image. The figure is closed."""
    import matplotlib.pyplot as plt

    file = io.BytesIO()
    try:
        figure.savefig(file, format="png", dpi=_DPI)
    finally:
        plt.close(figure)
    titles = "; ".join(" ".join(title.split()) for ax in figure.axes if (title := ax.get_title("left")))
    source = f"data:image/png;base64,{base64.b64encode(file.getvalue()).decode()}"
    image = f'<img alt="{escape(titles or caption)}" src="{source}">'
    return f"<figure>{image}<figcaption>{escape(caption)}</figcaption></figure>"
