"""Runs the commands of the README and of each guide, straight from their text.

    guides.py [--show] FOLDER_OF_PROGRAMS [PAGE...]

A page's `sh` blocks run in one shell, which stops at the first command that fails. The shell has a
network and a process table of its own, so this needs root. The README starts in the clone, and a
guide in a folder that holds only `examples`.

A `text` block directly after an `sh` block is its output. Figures differ from run to run, so only
its words are compared. `<!-- not run: REASON -->` before a block leaves that block out.
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
BLOCK = re.compile(
    r"(?:^<!-- not run: (?P<reason>[^\n]*?) -->\n+)?^```sh\n(?P<commands>.*?)^```\n"
    r"(?:\n```text\n(?P<output>.*?)^```\n)?",
    re.MULTILINE | re.DOTALL,
)
WORD = re.compile(r"\b[A-Za-z_]{4,}\b")
END_OF_BLOCK = "\x1e"
# The README's first command builds the programs.
TIME_LIMIT_S = 1200
ISOLATE = ["unshare", "--net", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc"]
PRELUDE = """set -eo pipefail
mount -t sysfs sysfs /sys
mount -t tmpfs tmpfs /run
ip link set lo up
"""


@dataclass
class Block:
    line: int
    commands: str
    output: str
    reason_not_run: str | None


def blocks_of(page: Path) -> list[Block]:
    text = page.read_text()
    return [
        Block(
            line=text.count("\n", 0, found.start("commands")),
            commands=found["commands"],
            output=found["output"] or "",
            reason_not_run=found["reason"],
        )
        for found in BLOCK.finditer(text)
    ]


def run(blocks: list[Block], programs: Path, in_clone: bool) -> list[str]:
    """Returns what each block printed. The item after the last block that passed is the rest."""
    script = PRELUDE + "".join(f"{block.commands}printf '{END_OF_BLOCK}'\n" for block in blocks)
    with tempfile.TemporaryDirectory() as scratch:
        folder, log = Path(scratch, "guide"), Path(scratch, "log")
        folder.mkdir()
        (folder / "examples").symlink_to(ROOT / "examples")
        environment = os.environ | {
            "PATH": f"{programs}:{os.environ['PATH']}",
            "BIN": str(programs),
            "TMPDIR": scratch,
            "CARGO_NET_OFFLINE": "true",
        }
        with log.open("ab") as out:
            subprocess.run(
                ["timeout", "--signal=KILL", str(TIME_LIMIT_S), *ISOLATE, "bash", "-c", script],
                cwd=ROOT if in_clone else folder,
                env=environment,
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=out,
                check=False,
            )
        return log.read_text(errors="replace").split(END_OF_BLOCK)


def find_fault(blocks: list[Block], printed: list[str]) -> str | None:
    if len(printed) <= len(blocks):
        return f"{blocks[len(printed) - 1].line}: a command failed:\n{printed[-1]}"
    for block, output in zip(blocks, printed, strict=False):
        if missing := set(WORD.findall(block.output)) - set(WORD.findall(output)):
            return f"{block.line}: the page shows {sorted(missing)}, but the output is:\n{output}"
    return None


def main() -> int:
    parser = argparse.ArgumentParser()
    parser.add_argument("--show", action="store_true", help="print the output of each block")
    parser.add_argument("programs", type=Path)
    parser.add_argument("pages", type=Path, nargs="*")
    arguments = parser.parse_args()
    readme = ROOT / "README.md"
    guides = sorted((ROOT / "docs/guides").glob("*.md"))
    pages = arguments.pages or [readme, *guides]
    failed = 0
    for page in pages:
        blocks = []
        for block in blocks_of(page):
            if block.reason_not_run:
                print(f"{page.name}:{block.line}: ignored, {block.reason_not_run}")
            else:
                blocks.append(block)
        printed = run(blocks, arguments.programs.resolve(), page.resolve() == readme)
        if arguments.show:
            for block, output in zip(blocks, printed, strict=False):
                print(f"-- {page.name}:{block.line}\n{output}", end="")
        fault = find_fault(blocks, printed) if blocks else "1: the page has no command to run"
        print(f"{page.name}:{fault or ' ok'}", flush=True)
        failed += fault is not None
    print(f"guides: {len(pages) - failed} passed, {failed} failed")
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
