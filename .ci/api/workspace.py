"""The libraries of a workspace, read from rustdoc's JSON, and the paths that reach their items."""

from __future__ import annotations

import json
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

Json = Any
# An item's kind and the path of its definition, which are the same in every crate that names it.
Key = tuple[str, str]

# The format that Rust 1.95 writes. A later one may spell the same facts differently.
FORMAT_VERSION = 57


@dataclass(frozen=True)
class Item:
    crate: Json
    id: int

    @property
    def data(self) -> Json:
        return self.crate["index"][str(self.id)]

    @property
    def name(self) -> str:
        return str(self.data["name"])

    @property
    def kind(self) -> str:
        return str(next(iter(self.data["inner"])))

    @property
    def inner(self) -> Json:
        return self.data["inner"][self.kind]

    @property
    def key(self) -> Key:
        summary = self.crate["paths"][str(self.id)]
        return summary["kind"], "::".join(summary["path"])

    def children(self, ids: list[int | None]) -> list[Item]:
        """A private or hidden child has no id."""
        return [Item(self.crate, id) for id in ids if id is not None]


class Workspace:
    def __init__(self, folder: Path) -> None:
        crates = [json.loads(file.read_text()) for file in sorted(folder.glob("*.json"))]
        if not crates:
            raise SystemExit(f"{folder} has no rustdoc JSON")
        if any(crate["format_version"] != FORMAT_VERSION for crate in crates):
            raise SystemExit(f"{folder} is not in format {FORMAT_VERSION}: adapt .ci/api to it")
        items = (Item(it, int(id)) for it in crates for id in it["paths"] if id in it["index"])
        self.items = {item.key: item for item in items if item.data["crate_id"] == 0}
        # A re-export may give a path to an item of another project, which `items` lacks.
        self.paths: dict[Key, list[str]] = {}
        for root in (Item(crate, crate["root"]) for crate in crates):
            self.walk(root.name, root.key, ())

    def walk(self, path: str, key: Key, parents: tuple[Key, ...]) -> None:
        self.paths.setdefault(key, []).append(path)
        if key[0] == "module" and key in self.items and key not in parents:
            for name, member in self.members(self.items[key], ()):
                self.walk(f"{path}::{name}", member, (*parents, key))

    def members(self, scope: Item, globbed: tuple[Key, ...]) -> Iterator[tuple[str, Key]]:
        """The names in a module or an enum, with its re-exports followed."""
        for child in scope.children(scope.inner.get("items", scope.inner.get("variants"))):
            if child.kind != "use":
                yield child.name, child.key
                continue
            target = Item(scope.crate, child.inner["id"]).key
            if not child.inner["is_glob"]:
                yield child.inner["name"], target
            elif target in self.items and target not in globbed:
                yield from self.members(self.items[target], (*globbed, target))

    def names(self, preferred: frozenset[str] = frozenset()) -> dict[Key, str]:
        """One path for each item. A moved item keeps its name if that is among `preferred`.

        An item of another project keeps that project's name, whether or not it is re-exported here.
        """
        return {
            key: min(paths, key=lambda path: (path not in preferred, len(path), path))
            if key in self.items
            else f"{key[1].split('::')[0]}::{key[1].split('::')[-1]}"
            for key, paths in self.paths.items()
        }
