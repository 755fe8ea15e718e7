"""`bmcr explore`: view results in a browser, or write them as a web site."""

from __future__ import annotations

import argparse
from contextlib import closing, suppress
from pathlib import Path

from bmcr_app.cli.common import Commands, add_templates_dir, warn


def _port(text: str) -> int:
    if not text.isdecimal() or int(text) > 65535:
        raise argparse.ArgumentTypeError(f"{text!r} is not a port: give a whole number from 0 to 65535")
    return int(text)


def add_parser(commands: Commands) -> None:
    parser = commands.add_parser("explore", help="view sections, flatmaps and volumes in a browser")
    parser.add_argument("output", type=Path, metavar="OUT", help="the results of bmcr-app")
    use = parser.add_mutually_exclusive_group()
    use.add_argument("--export", type=Path, metavar="DIR", help="write a static web site instead of serving one")
    use.add_argument(
        "--edit", type=Path, metavar="BIDS", help="review and correct, and save that in this dataset's annotations"
    )
    parser.add_argument("--port", type=_port, default=8642, metavar="N", help="0 takes a free one (default: 8642)")
    parser.add_argument("--host", default="127.0.0.1", help="the address to listen on (default: this machine alone)")
    parser.add_argument("--allow-host", nargs="+", default=[], metavar="NAME", help="further names of this machine")
    parser.add_argument(
        "--allow-origin", nargs="+", default=[], metavar="URL", help="other sites that may read, such as a Neuroglancer"
    )
    parser.add_argument(
        "--participant-label", "--participant_label", nargs="+", metavar="L", help="only these subjects"
    )
    parser.add_argument("--spaces", nargs="+", metavar="T", help="only these templates; `native` adds the brains' own")
    parser.add_argument("--title", metavar="TEXT", help="the page's heading (default: the name of OUT)")
    add_templates_dir(parser)
    parser.set_defaults(run=_run)


def _run(arguments: argparse.Namespace) -> None:
    from bmcr_app.explorer.editing.editor import Editor
    from bmcr_app.explorer.export import disclosures, export
    from bmcr_app.explorer.server import Server
    from bmcr_app.explorer.site import ExplorerSite

    chosen = {"subjects": arguments.participant_label, "spaces": arguments.spaces, "title": arguments.title}
    with closing(ExplorerSite(arguments.output, templates_dir=arguments.templates_dir, **chosen)) as site:
        if arguments.export:
            for text in disclosures(site):
                warn(text)
            export(site, arguments.export, lambda line: print(line, flush=True))
            print(f"Wrote {arguments.export}. Put it on any web server; a browser cannot open it as a file.")
            return
        editor = Editor(site, arguments.edit) if arguments.edit else None
        others = arguments.allow_host, arguments.allow_origin
        with Server(site, arguments.host, arguments.port, *others, editor=editor) as server:
            if not server.is_local:
                warn(f"Anyone who can reach {arguments.host} can see these results: there is no password.")
            print(f"Open {server.link} in a browser. Ctrl-C stops the Explorer.", flush=True)
            if editor:
                print(f"Only that link can save corrections. They go to {editor.folder}.", flush=True)
            with suppress(KeyboardInterrupt):
                server.serve_forever()
