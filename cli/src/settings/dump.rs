//! A command's settings, written as a config file.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::path::Path;

use anyhow::Result;
use clap::{Arg, ArgAction, Command};

use super::{Environment, SECRET_VARIABLES, Setting, Sources, Value, environment, flags, usage};
use crate::exit::Exit;
use crate::printable::one_line;

/// Checks and lists what `command` would take from the environment, the file and its defaults.
pub(crate) fn dump(cli: Command, command: &str, config: Option<&Path>) -> Result<String> {
    dump_from(cli, command, config, environment())
}

pub(super) fn dump_from(
    mut cli: Command,
    name: &str,
    config: Option<&Path>,
    environment: Environment,
) -> Result<String> {
    cli.build();
    let command = cli.find_subcommand(name).ok_or_else(|| {
        Exit::Usage.error(format!(
            "there is no command `{name}`; `cloak --help` lists them"
        ))
    })?;
    let sources = Sources::load(&cli, config, environment)?;
    let settings = sources.settings(command, &BTreeSet::new())?;
    check(command, &settings)?;

    let mut lines = vec![format!("[{name}]")];
    for (flag, arg) in flags(command).filter(|(flag, _)| *flag != "config") {
        let defaults = arg.get_default_values();
        lines.push(match settings.iter().find(|setting| setting.flag == flag) {
            Some(Setting { value, origin, .. }) => {
                let value = match value {
                    Value::Switch(switch) => switch.to_string(),
                    Value::Words(words) => toml_value(arg, words),
                };
                format!("{flag} = {value}  # {}", one_line(origin))
            }
            None if defaults.is_empty() || !arg.get_action().takes_values() => {
                format!("# {flag} is not set")
            }
            None => format!("{flag} = {}  # default", toml_value(arg, defaults)),
        });
    }
    let secrets = SECRET_VARIABLES
        .iter()
        .filter(|name| sources.environment.contains_key(**name));
    lines.extend(secrets.map(|name| format!("# {name} = (redacted)")));
    Ok(lines.join("\n") + "\n")
}

/// Parses the values, but asks for nothing that the command line could still bring.
fn check(command: &Command, settings: &[Setting]) -> Result<()> {
    let words = settings.iter().flat_map(Setting::words);
    match command
        .clone()
        .no_binary_name(true)
        .try_get_matches_from(words)
    {
        Err(error) if error.kind() != clap::error::ErrorKind::MissingRequiredArgument => {
            Err(usage::explain(error, settings))
        }
        _ => Ok(()),
    }
}

fn toml_value(arg: &Arg, words: &[impl AsRef<OsStr>]) -> String {
    let values: Vec<toml::Value> = words
        .iter()
        .map(|word| word.as_ref().to_string_lossy().as_ref().into())
        .collect();
    match (arg.get_action(), values.as_slice()) {
        (ArgAction::Set, [value]) => value.to_string(),
        _ => toml::Value::Array(values).to_string(),
    }
}
