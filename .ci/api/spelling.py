"""Types and signatures as text that changes only when their meaning does."""

from __future__ import annotations

import re
from collections.abc import Iterable

from workspace import Item, Json, Key


def parameter(name: str) -> str:
    """Marks the name of a generic parameter, which no caller depends on."""
    return name if name in ("Self", "'static", "'_") else f"{{{name}}}"


def numbered(text: str) -> str:
    """The text with a number in place of each generic parameter's name."""
    numbers: dict[str, int] = {}
    return re.sub(r"\{'?\w+\}", lambda it: f"#{numbers.setdefault(it[0], len(numbers))}", text)


def readable(text: str) -> str:
    return re.sub(r"\{('?\w+)\}", r"\1", text)


def listed(before: str, parts: Iterable[str], after: str = "") -> str:
    text = ", ".join(parts)
    return f"{before}{text}{after}" if text else ""


def tagged(value: Json) -> tuple[str, Json]:
    """The variant and the content of a serialised Rust enum."""
    return (value, None) if isinstance(value, str) else next(iter(value.items()))


class Spelling:
    def __init__(self, crate: Json, names: dict[Key, str]) -> None:
        self.crate, self.names = crate, names

    def path(self, path: Json) -> str:
        if str(path["id"]) not in self.crate["paths"]:
            return str(path["path"].split("::")[-1]) + self.arguments(path["args"])
        key = Item(self.crate, path["id"]).key
        # No user can name the modules between a crate and an item that has no public path here.
        crate, *_, name = key[1].split("::")
        return self.names.get(key, f"{crate}::{name}") + self.arguments(path["args"])

    def arguments(self, arguments: Json) -> str:
        if arguments is None:
            return ""
        kind, inner = tagged(arguments)
        if kind == "parenthesized":
            return self.call(map(self.type, inner["inputs"]), inner["output"])
        bindings = (f"{it['name']} {self.term(it['binding'])}" for it in inner["constraints"])
        return listed("<", [*map(self.term, inner["args"]), *bindings], ">")

    def term(self, term: Json) -> str:
        match tagged(term):
            case "type", inner:
                return self.type(inner)
            case "lifetime", name:
                return parameter(name)
            case "const" | "constant", inner:
                return str(inner["value"] or inner["expr"])
            case "equality", inner:
                return f"= {self.term(inner)}"
            case "constraint", bounds:
                return f": {self.bounds(bounds)}"
        raise SystemExit(f"cannot spell the argument {term}")

    def call(self, inputs: Iterable[str], output: Json) -> str:
        return f"({', '.join(inputs)})" + (f" -> {self.type(output)}" if output else "")

    def type(self, type: Json) -> str:
        match tagged(type):
            case "resolved_path", path:
                return self.path(path)
            case "primitive", name:
                return str(name)
            case "generic", name:
                return parameter(name)
            case "tuple", types:
                return f"({', '.join(map(self.type, types))}{',' * (len(types) == 1)})"
            case "slice", inner:
                return f"[{self.type(inner)}]"
            case "array", inner:
                return f"[{self.type(inner['type'])}; {inner['len']}]"
            case "borrowed_ref", inner:
                lifetime = f"{parameter(inner['lifetime'])} " if inner["lifetime"] else ""
                return f"&{lifetime}{'mut ' * inner['is_mutable']}{self.type(inner['type'])}"
            case "raw_pointer", inner:
                return f"*{'mut' if inner['is_mutable'] else 'const'} {self.type(inner['type'])}"
            case "impl_trait", bounds:
                return f"impl {self.bounds(bounds)}"
            case "dyn_trait", inner:
                traits = sorted(self.path(it["trait"]) for it in inner["traits"])
                lifetime = f" + {parameter(inner['lifetime'])}" if inner["lifetime"] else ""
                return f"dyn {' + '.join(traits)}{lifetime}"
            case "function_pointer", inner:
                return self.function("", inner)
            case "qualified_path", inner:
                trait = f" as {self.path(inner['trait'])}" if inner["trait"] else ""
                name = inner["name"] + self.arguments(inner["args"])
                return f"<{self.type(inner['self_type'])}{trait}>::{name}"
        raise SystemExit(f"cannot spell the type {type}")

    def bound(self, bound: Json) -> str:
        match tagged(bound):
            case "trait_bound", inner:
                return ("?" if inner["modifier"] == "maybe" else "") + self.path(inner["trait"])
            case "outlives", name:
                return parameter(name)
            case "use", captures:
                return f"use<{', '.join(parameter(tagged(it)[1]) for it in captures)}>"
        raise SystemExit(f"cannot spell the bound {bound}")

    def bounds(self, bounds: Json) -> str:
        return " + ".join(sorted(map(self.bound, bounds)))

    def generics(self, generics: Json) -> tuple[str, str]:
        """The parameters, and a where clause that has all bounds, wherever they were written."""
        names: list[str] = []
        bounds: set[str] = set()
        for it in generics["params"]:
            name, (kind, inner) = parameter(it["name"]), tagged(it["kind"])
            if kind == "lifetime":
                bounds.update(f"{name}: {parameter(other)}" for other in inner["outlives"])
            elif kind == "const":
                name = f"const {name}: {self.type(inner['type'])}"
                name += f" = {inner['default']}" if inner["default"] else ""
            elif inner["is_synthetic"]:
                continue
            else:
                bounds.update(f"{name}: {self.bound(bound)}" for bound in inner["bounds"])
                name += f" = {self.type(inner['default'])}" if inner["default"] else ""
            names.append(name)
        for kind, inner in map(tagged, generics["where_predicates"]):
            if kind == "bound_predicate":
                subject, needs = self.type(inner["type"]), map(self.bound, inner["bounds"])
            else:
                subject, needs = parameter(inner["lifetime"]), map(parameter, inner["outlives"])
            bounds.update(f"{subject}: {need}" for need in needs)
        return listed("<", names, ">"), listed(" where ", sorted(bounds))

    def function(self, name: str, function: Json) -> str:
        header, signature = function["header"], function["sig"]
        qualifiers = "async " * header["is_async"] + "unsafe " * header["is_unsafe"]
        generics = function.get("generics")
        parameters, where = self.generics(generics) if generics else ("", "")
        inputs = ("self: " * (it == "self") + self.type(type) for it, type in signature["inputs"])
        return f"{qualifiers}fn {name}{parameters}{self.call(inputs, signature['output'])}{where}"
