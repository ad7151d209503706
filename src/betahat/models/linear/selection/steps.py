"""The table of a stepwise search, from its record.

The record is saved with the fit, so its layout is part of the file format:

- ``criterion``, ``direction``, ``start``, ``f_enter``, ``f_remove``: the rule;
- ``keep``: the names of the terms that could not leave;
- ``rows``: the start and then each step, as a dict with the keys of `COLUMNS`;
- ``notes``: sentences for the foot of the table.
"""

from typing import Any

import pandas as pd

from betahat.errors import listing
from betahat.output import numbers
from betahat.output.document import Line
from betahat.output.look import F_HEADINGS, Look
from betahat.output.table import Table, notes

COLUMNS = ["action", "term", "df", "statistic", "df_resid", "ssr", "aic", "bic"]
_HEADINGS = {**F_HEADINGS, "action": "", "term": "Term", "aic": "AIC", "bic": "BIC"}


def steps_table(record: dict[str, Any]) -> Table:
    rows = record["rows"]
    frame = pd.DataFrame(rows, pd.RangeIndex(len(rows), name="step"), COLUMNS)
    cells = {
        "df": ["", *map(str, frame["df"].iloc[1:])],
        "statistic": ["", *numbers.format_rounded(frame["statistic"], 3)[1:]],
        "aic": numbers.format_rounded(frame["aic"], 2),
        "bic": numbers.format_rounded(frame["bic"], 2),
    }
    way = {"both": "in both directions"}.get(record["direction"], record["direction"])
    title = f"Stepwise selection by {record['criterion'].upper()}, {way}"
    after = notes(
        _thresholds(record) if record["criterion"] == "F" else None,
        f"Always kept: {listing(record['keep'], 20, quote=False)}." if record["keep"] else None,
        "A term with 0 df was aliased with the others, so it has no F."
        if (frame["df"].iloc[1:] == 0).any()
        else None,
        *record["notes"],
    )
    return Table(frame, [Line(title, "title")], after, Look(headings=_HEADINGS, cells=cells))


def _thresholds(record: dict[str, Any]) -> str:
    enter, leave = f"enters at F >= {record['f_enter']:g}", f"leaves at F < {record['f_remove']:g}"
    rules = {"forward": enter, "backward": leave, "both": f"{enter} and {leave}"}
    return f"A term {rules[record['direction']]}."
