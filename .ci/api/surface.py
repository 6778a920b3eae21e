"""What a workspace's libraries offer to their users, and what they demand of them."""

from __future__ import annotations

from spelling import Spelling, tagged
from workspace import Item, Json, Key, Workspace

# Stable Rust cannot name these, so no user depends on them.
UNSTABLE_TRAITS = ("core::Freeze", "core::UnsafeUnpin", "core::StructuralPartialEq")


class Surface:
    def __init__(self, workspace: Workspace, names: dict[Key, str]) -> None:
        # A later release has to keep each of these.
        self.offers: set[str] = set()
        # What a user has to list in full: the members of an exhaustive type, and the items that an
        # implementation of a trait needs. A later release may add nothing to these.
        self.demands: dict[str, set[str]] = {}
        for key, paths in workspace.paths.items():
            self.offers.update(f"{path} names the {key[0]} {names[key]}" for path in paths)
            item = workspace.items.get(key)
            if item and item.kind != "variant":
                self.add(names[key], item, Spelling(item.crate, names))

    def add(self, name: str, item: Item, spell: Spelling) -> None:
        if item.kind not in ("struct", "union", "enum", "trait"):
            self.add_leaf("", name, item, spell)
            return
        parameters, where = spell.generics(item.inner["generics"])
        self.offers.add(f"{item.kind} {name}{parameters}{where}")
        if item.kind == "trait":
            self.add_trait(name, item, spell)
        elif item.kind == "enum":
            self.add_variants(name, item, spell)
        else:
            self.add_fields(name, item, spell)
        for block in item.children(item.inner.get("impls", item.inner.get("implementations"))):
            self.add_impl(block, spell)

    def add_leaf(self, scope: str, name: str, item: Item, spell: Spelling) -> None:
        inner = item.inner
        if item.kind == "function":
            self.offers.add(scope + spell.function(name, inner))
            if inner["header"]["is_const"]:
                self.offers.add(f"{scope}{name} is a const fn")
        elif item.kind in ("constant", "assoc_const", "static"):
            mutable = "mut " * inner.get("is_mutable", False)
            self.offers.add(f"{scope}{mutable}{name}: {spell.type(inner['type'])}")
        elif item.kind in ("type_alias", "assoc_type"):
            parameters, where = spell.generics(inner["generics"])
            bounds = f": {spell.bounds(inner['bounds'])}" if inner.get("bounds") else ""
            value = f" = {spell.type(inner['type'])}" if inner["type"] else ""
            self.offers.add(f"{scope}type {name}{parameters}{bounds}{value}{where}")

    def add_members(self, name: str, item: Item, members: list[Item], has_hidden: bool) -> None:
        if not has_hidden and "non_exhaustive" not in item.data["attrs"]:
            self.offers.add(f"{name} is exhaustive")
            self.demands[name] = {member.name for member in members}

    def add_fields(self, name: str, item: Item, spell: Spelling) -> None:
        shape, inner = tagged(item.inner.get("kind", {"union": item.inner}))
        ids: Json = inner["fields"] if isinstance(inner, dict) else inner or []
        has_hidden = inner["has_stripped_fields"] if isinstance(inner, dict) else None in ids
        fields = item.children(ids)
        self.offers.update(f"{name}.{it.name}: {spell.type(it.inner)}" for it in fields)
        self.add_members(name, item, fields, has_hidden)
        if name in self.demands:
            self.offers.add(f"{name} has the shape {shape}")

    def add_variants(self, name: str, item: Item, spell: Spelling) -> None:
        variants = item.children(item.inner["variants"])
        self.add_members(name, item, variants, item.inner["has_stripped_variants"])
        can_be_cast, number = all(it.inner["kind"] == "plain" for it in variants), -1
        for variant in variants:
            path, given = f"{name}::{variant.name}", variant.inner["discriminant"]
            number = int(given["value"]) if given else number + 1
            self.offers.add(f"variant {path}")
            self.add_fields(path, variant, spell)
            if can_be_cast:
                self.offers.add(f"{path} casts to {number}")

    def add_trait(self, name: str, item: Item, spell: Spelling) -> None:
        unsafe = "unsafe " * item.inner["is_unsafe"]
        self.offers.add(f"{unsafe}trait {name}: {spell.bounds(item.inner['bounds'])}")
        if item.inner["is_dyn_compatible"]:
            self.offers.add(f"{name} is dyn compatible")
        self.demands[name] = set()
        for member in item.children(item.inner["items"]):
            self.add_leaf(f"trait {name}: ", member.name, member, spell)
            default = {"function": "has_body", "assoc_const": "value", "assoc_type": "type"}
            if not member.inner[default[member.kind]]:
                self.demands[name].add(member.name)

    def add_impl(self, block: Item, spell: Spelling) -> None:
        inner = block.inner
        trait = spell.path(inner["trait"]) if inner["trait"] else ""
        if inner["blanket_impl"] or inner["is_negative"] or trait in UNSTABLE_TRAITS:
            return
        # The bounds of Send and its like are inferred from private fields, which may change.
        parameters, where = spell.generics(inner["generics"])
        where = "" if inner["is_synthetic"] else where
        header = f"impl{parameters} {trait}{' for ' * bool(trait)}{spell.type(inner['for'])}{where}"
        if trait:
            self.offers.add(header)
        for member in block.children(inner["items"]):
            if not trait or member.kind == "assoc_type":
                self.add_leaf(f"{header}: ", member.name, member, spell)
