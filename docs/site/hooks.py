"""Make MkDocs read the pages as GitHub does."""

import re


def on_page_content(html: str, **_: object) -> str:
    r"""In a table, GitHub shows `a\|b` as `a|b`, where Python-Markdown keeps the backslash."""
    return re.sub(r"<td>.*?</td>", lambda cell: cell[0].replace("\\|", "|"), html)
