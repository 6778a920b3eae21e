"""Usage: check.py RELEASE THIS_TREE

Fails if code that compiled against the release's libraries could fail against this tree's. Both
arguments are folders that describe.sh has filled. Additions pass, and so does an item that has
moved if its old path re-exports it. Any change to a signature fails, even one that most callers
would survive: add a new item, and deprecate the old one.
"""

import sys
from pathlib import Path

from spelling import numbered, readable
from surface import Surface
from workspace import Workspace


def compare(release: Path, this_tree: Path) -> tuple[int, list[str]]:
    """Gives the number of facts that the release promises, and the broken ones."""
    before, after = Workspace(release), Workspace(this_tree)
    names = before.names()
    old, new = Surface(before, names), Surface(after, after.names(frozenset(names.values())))
    kept = set(map(numbered, new.offers))
    breaks = [f"no longer true: {readable(it)}" for it in old.offers if numbered(it) not in kept]
    for name, members in old.demands.items():
        added = new.demands.get(name, set()) - members
        breaks.extend(f"users of {name} would have to add: {member}" for member in added)
    return len(old.offers) + len(old.demands), sorted(breaks)


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    facts, broken = compare(Path(sys.argv[1]), Path(sys.argv[2]))
    print(*broken, f"The release's API has {facts} facts. Broken: {len(broken)}.", sep="\n")
    sys.exit(bool(broken))
