//! The parser's complaints, as one line that says where the value came from.

use clap::error::{ContextKind, ErrorKind};

use super::Setting;
use crate::exit::Exit;

/// Prints the help or the version and exits, if that is all that the "error" is.
pub(super) fn explain(error: clap::Error, settings: &[Setting]) -> anyhow::Error {
    if !error.use_stderr() || error.kind() == ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand {
        error.exit();
    }
    let rendered = error.render().to_string();
    let paragraphs: Vec<&str> = rendered
        .split("\n\n")
        .map(|paragraph| {
            paragraph
                .trim()
                .trim_start_matches("error: ")
                .trim_start_matches("tip: ")
        })
        .take_while(|paragraph| !paragraph.starts_with("Usage:"))
        .filter(|paragraph| !paragraph.starts_with("For more information"))
        .collect();
    let mut message = paragraphs.join("; ");
    let names_the_fix = matches!(
        error.kind(),
        ErrorKind::ValueValidation | ErrorKind::InvalidValue
    );
    if paragraphs.len() == 1 && !names_the_fix {
        message.push_str("; see --help");
    }

    // The parser calls a flag "--cache <SIZE>".
    let culprit = error
        .get(ContextKind::InvalidArg)
        .map(ToString::to_string)
        .unwrap_or_default();
    let flag = culprit.trim_start_matches('-').split(' ').next();
    match settings
        .iter()
        .find(|setting| Some(setting.flag.as_str()) == flag)
    {
        Some(setting) => Exit::Usage.error(format!("{}: {message}", setting.origin)),
        None => Exit::Usage.error(message),
    }
}
