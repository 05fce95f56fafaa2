"""HTML in which every piece of text is escaped and loses its folders, unless it was made here."""

import base64
import html
import io
from collections.abc import Iterable, Sequence
from typing import Any

from xcolloc.support.folder_names import without_folders

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2128; background: #fff;
       max-width: 62rem; margin: 0 auto; padding: 1.5rem 1rem 4rem; overflow-wrap: anywhere; }
h1 { font-size: 1.7rem; margin-bottom: 0; }
h2 { font-size: 1.25rem; margin-top: 2.2rem; border-bottom: 1px solid #d0d7de; }
h3 { font-size: 1rem; }
img { display: block; max-width: 100%; height: auto; margin: 0.6rem 0; }
.wide { overflow-x: auto; }
table { border-collapse: collapse; margin: 0.6rem 0; font-variant-numeric: tabular-nums;
        overflow-wrap: break-word; }
th, td { text-align: left; vertical-align: top; padding: 0.25rem 1.2rem 0.25rem 0;
         border-bottom: 1px solid #e8ebee; }
pre { background: #f4f6f8; padding: 0.8rem; white-space: pre-wrap; font-size: 0.85rem; }
summary { cursor: pointer; font-weight: 600; margin-top: 2rem; }
.good, .doubt, .note { border-left: 5px solid #8c959f; background: #f4f6f8; padding: 0.4rem 0.8rem;
                       margin: 0.5rem 0; }
.good { border-color: #1a7f37; background: #eefaf0; }
.doubt { border-color: #bc4c00; background: #fff4e8; }
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_DOTS_AN_INCH = 130


class Html(str):
    """Markup that was made by this module."""


def _escaped(text: Any) -> str:
    return html.escape(without_folders(str(text)))


def joined(*parts: Any) -> Html:
    return Html("".join(part if isinstance(part, Html) else _escaped(part) for part in parts))


def tag(name: str, *content: Any, kind: str | None = None) -> Html:
    opening = f'{name} class="{kind}"' if kind else name
    return Html(f"<{opening}>{joined(*content)}</{name}>\n")


def table(rows: Iterable[Sequence[Any]], heads: Sequence[str] = ()) -> Html:
    head = [tag("tr", *(tag("th", heading) for heading in heads))] if heads else []
    body = [tag("tr", *(tag("td", cell) for cell in row)) for row in rows]
    return tag("div", tag("table", *head, *body), kind="wide")


def picture(figure: Any, description: str) -> Html:
    file = io.BytesIO()
    figure.savefig(file, format="png", dpi=_DOTS_AN_INCH, metadata={"Software": None})
    data, width = base64.b64encode(file.getvalue()).decode(), round(figure.get_figwidth() * 88)
    return Html(
        f'<img alt="{_escaped(description)}" width="{width}" src="data:image/png;base64,{data}">\n'
    )


def document(title: str, *body: Html) -> str:
    return (
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        f"{tag('title', title)}<style>{_STYLE}</style>\n</head>\n{tag('body', *body)}</html>\n"
    )
