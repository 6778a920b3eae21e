"""The check finds each kind of break in a small library, and lets compatible changes pass."""

import subprocess
import tempfile
import unittest
from pathlib import Path

from check import compare

RELEASE = """
mod inner { pub struct Flow { pub(crate) id: u8 } }
pub use inner::Flow;
impl Flow { pub const fn id(&self) -> u8 { self.id } }
pub fn open<P: Protocol>(port: u16, protocol: P) -> Flow { loop {} }
pub trait Protocol { fn name(&self) -> u8; fn size(&self) -> u8 { 0 } }
#[derive(Clone)] pub struct Ports { pub local: u16 }
#[non_exhaustive] pub struct Settings { pub window: u16 }
pub enum Event { Opened, Data { len: u8 } }
#[non_exhaustive] pub enum Reason { Idle, Reset }
"""

# The text to replace, its replacement, and a part of the complaint.
BREAKS = [
    ("pub fn open", "fn open", "sample::open names"),
    ("port: u16", "port: u32", "fn sample::open<P>(u16, P)"),
    ("P: Protocol", "P: Protocol + Send", "fn sample::open"),
    ("pub const fn", "pub fn", "id is a const fn"),
    ("fn name", "fn reset(&self); fn name", "sample::Protocol would have to add: reset"),
    ("-> u8 { 0 }", "-> u8;", "sample::Protocol would have to add: size"),
    ("trait Protocol {", "trait Protocol { fn new() -> u8 { 0 }", "is dyn compatible"),
    ("Opened,", "Opened, Closed,", "sample::Event would have to add: Closed"),
    ("len: u8", "len: u8, last: bool", "sample::Event::Data would have to add: last"),
    ("local: u16", "local: u16, pub peer: u16", "sample::Ports would have to add: peer"),
    ("local: u16", "local: u16, peer: u16", "sample::Ports is exhaustive"),
    ("window: u16", "window: u32", "sample::Settings.window: u16"),
    ("Idle, Reset", "Idle, Full, Reset", "Reset casts to 1"),
    ("#[derive(Clone)]", "", "impl core::Clone for sample::Ports"),
    ("id: u8 }", "id: u8, data: *const u8 }", "impl core::Send for sample::Flow"),
]

COMPATIBLE = [
    ("pub fn open", "pub fn close() {} #[deprecated] pub fn open"),
    (
        "<P: Protocol>(port: u16, protocol: P) -> Flow",
        "<T>(at: u16, it: T) -> Flow where T: Protocol",
    ),
    ("mod inner {", "pub mod a {"),
    ("use inner::Flow", "use a::*"),
    ("id: u8 }", "id: u8, age: u32 }"),
    ("fn name(&self) -> u8;", "fn name(&self) -> u8 { 1 } fn reset(&self) {}"),
    ("window: u16", "window: u16, pub retries: u8"),
    ("Idle, Reset", "Idle, Reset, Full"),
    ("derive(Clone)", "derive(Clone, Debug)"),
]


def describe(folder: Path, name: str, source: str, *flags: str) -> None:
    rustdoc = Path(__file__).with_name("rustdoc-json.sh")
    options = ["--edition=2024", "--crate-type=lib", f"--crate-name={name}", "-Awarnings", *flags]
    subprocess.run([rustdoc, "-", "-o", folder, *options], input=source.encode(), check=True)


class Check(unittest.TestCase):
    def setUp(self) -> None:
        folder = tempfile.TemporaryDirectory()
        self.addCleanup(folder.cleanup)
        self.old, self.new = Path(folder.name, "old"), Path(folder.name, "new")
        describe(self.old, "sample", RELEASE)

    def complaints(self, source: str, *flags: str) -> str:
        describe(self.new, "sample", source, *flags)
        return "\n".join(compare(self.old, self.new)[1])

    def test_each_break_is_named(self) -> None:
        for before, after, complaint in BREAKS:
            with self.subTest(complaint):
                self.assertIn(complaint, self.complaints(RELEASE.replace(before, after)))

    def test_additions_and_private_changes_pass(self) -> None:
        source = RELEASE
        for before, after in COMPATIBLE:
            self.assertIn(before, source)
            source = source.replace(before, after)
        self.assertEqual(self.complaints(source), "")

    def test_items_may_move_to_another_crate(self) -> None:
        describe(self.new, "base", RELEASE)
        library = self.new / "libbase.rmeta"
        rustc = ["rustc", "-", "--edition=2024", "--crate-type=lib", "--crate-name=base"]
        rustc += ["-Awarnings", "--emit=metadata", "-o", str(library)]
        subprocess.run(rustc, input=RELEASE.encode(), check=True)
        self.assertEqual(self.complaints("pub use base::*;", f"--extern=base={library}"), "")


if __name__ == "__main__":
    unittest.main()
