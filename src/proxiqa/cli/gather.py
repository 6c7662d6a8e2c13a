"""Download the openly licensed pictures of data=open.

They are photos, screenshots and clip art. A folder that is there is left alone, so running the command again finishes
what is missing. The archives stay in FOLDER/downloads, which may be deleted afterwards.
"""

import argparse
from pathlib import Path

from proxiqa.data.open_sets import OPEN_SETS


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "folder", metavar="FOLDER", type=Path, nargs="?", default=Path("data"), help="where they go (default: data)"
    )
    parser.add_argument("--list", action="store_true", help="show each set's terms and archive, and download nothing")


def run(options: argparse.Namespace) -> None:
    for source in OPEN_SETS:
        folder = options.folder / source.folder
        if options.list:
            print(f"{folder}: {source.credit}\n  {source.archive.url}\n  saved as {source.archive.name}")
        elif folder.exists():
            print(f"{folder}: already there")
        else:
            from proxiqa.data.gathering import gather

            print(f"{folder}: {gather(source, options.folder)} pictures ({source.credit})", flush=True)
