//! `tpgate manuals`: man pages and shell completions for packagers, made from the command line.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use clap::Command;
use clap_complete::Shell;

/// Fills `man` and `completions` in `folder`.
pub(crate) fn write(command: &Command, folder: &Path) -> Result<()> {
    let write = || -> std::io::Result<()> {
        let (pages, completions) = (folder.join("man"), folder.join("completions"));
        fs::create_dir_all(&pages)?;
        fs::create_dir_all(&completions)?;
        clap_mangen::generate_to(public(command), pages)?;
        for shell in [Shell::Bash, Shell::Fish, Shell::Zsh] {
            clap_complete::generate_to(shell, &mut public(command), "tpgate", &completions)?;
        }
        Ok(())
    };
    write().with_context(|| format!("cannot write to {}", folder.display()))
}

/// The command without its hidden subcommands, which the completions would offer.
fn public(command: &Command) -> Command {
    Command::new("tpgate")
        .version(env!("CARGO_PKG_VERSION"))
        .about(command.get_about().cloned().unwrap_or_default())
        .args(command.get_arguments())
        .subcommand_required(true)
        .subcommands(command.get_subcommands().filter(|it| !it.is_hide_set()))
}
