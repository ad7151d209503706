"""A report as HTML. Styles are inline, since a notebook may drop a style sheet."""

import html
from collections.abc import Sequence

from betahat.output.document import Block, Grid, typeset, visible
from betahat.output.text import marked_up, width_of

# Colours are inherited, so that light and dark themes both work. An alert sets both of its own.
_ALERT = (
    '<span style="background-color:#ffd24d;color:#000;font-weight:bold;padding:.1em .4em;'
    'border-radius:3px;">%s</span>'
)
_RULE = "1px solid rgba(128,128,128,.6);"
_TITLE = "font-weight:bold;margin:.5em 0 .2em;"
_LINE_STYLES = {
    "caption": _TITLE,
    "title": _TITLE,
    "heading": "margin:.7em 0 .1em;",
    "code": "font-family:monospace;white-space:pre-wrap;",
    "plain": "white-space:pre-wrap;",
    "note": "opacity:.85;max-width:55em;margin:.15em 0;",
}
_WIDEST_UNWRAPPED = 20  # characters
_WRAPPED = "white-space:pre-wrap;overflow-wrap:anywhere;min-width:10em;max-width:40em;"


def as_html(blocks: Sequence[Block]) -> str:
    parts = [
        _table(block)
        if isinstance(block, Grid)
        else f'<div style="{_LINE_STYLES[block.role]}">{_html(block.text)}</div>'
        for block in typeset(blocks)
    ]
    # These classes keep MathJax from reading a user's $ as mathematics.
    opening = (
        '<div class="betahat tex2jax_ignore mathjax_ignore" style="overflow-wrap:break-word;">'
    )
    return "\n".join([opening, *parts, "</div>"])


def as_page(blocks: Sequence[Block], title: str) -> str:
    return (
        '<!DOCTYPE html>\n<html>\n<head>\n<meta charset="utf-8">\n'
        f"<title>{_escape(title)}</title>\n</head>\n"
        f'<body style="font-family:sans-serif;">\n{as_html(blocks)}\n</body>\n</html>'
    )


def _table(grid: Grid) -> str:
    def row(cells: Sequence[str], head: bool, border: str) -> str:
        out = []
        for column, text in enumerate(cells):
            tag = "th" if head or column < grid.labels else "td"
            wraps = (head or grid.is_left(column)) and width_of(text) > _WIDEST_UNWRAPPED
            anchor = "bottom" if head or grid.stacked else "top"
            style = f"text-align:{grid.side(column)};vertical-align:{anchor};padding:.2em .6em;"
            style += "font-weight:normal;" if tag == "th" and not head else ""
            style += _WRAPPED if wraps else "white-space:pre;"
            out.append(f'<{tag} style="{style}{border}">{_html(text)}</{tag}>')
        return f"<tr>{''.join(out)}</tr>"

    body = "\n".join(
        row(cells, False, f"border-top:{_RULE}" if place in grid.rules else "")
        for place, cells in enumerate(grid.rows)
    )
    head = f"<thead>{row(grid.header, True, f'border-bottom:{_RULE}')}</thead>\n"
    return (
        '<table style="border-collapse:collapse;margin:.3em 0;table-layout:auto;'
        'font-variant-numeric:tabular-nums;">\n'
        f"{head if any(grid.header) else ''}<tbody>\n{body}\n</tbody></table>"
    )


def _html(text: str) -> str:
    return marked_up(text, _escape, _ALERT)


def _escape(text: str) -> str:
    return html.escape(visible(text))
