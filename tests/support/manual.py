"""The manual's pages, and the commands that they print."""

import re
import shlex
from string import Template

from support import ROOT

PAGES = sorted([*ROOT.glob("*.md"), *(page for page in ROOT.glob("docs/**/*.md") if page.name != "reference.md")])


def blocks(page, *languages):
    found = re.findall(r"^ *```(\w*)\n(.*?)^ *```", page.read_text(), flags=re.MULTILINE | re.DOTALL)
    return [text for language, text in found if language in languages]


def commands(page):
    """The words of each call of `bmcr` or `bmcr-app`, with the page's own variables filled in."""
    text = "\n".join(blocks(page, "sh", "")).replace("\\\n", " ")
    text = Template(text).safe_substitute(dict(re.findall(r"^(\w+)=(\S+)$", text, flags=re.MULTILINE)))
    lines = (re.split(r" [|>] ", line)[0] for line in text.splitlines() if re.match(r" *bmcr(-app)? ", line))
    return [shlex.split(line, comments=True) for line in lines]
