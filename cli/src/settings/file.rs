//! The config file: flags as top-level keys, for every command that has them, or in a table named
//! after one command.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::ops::Range;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::{Arg, ArgAction, Command, ValueHint};
use toml::de::{DeTable, DeValue};

use super::{COMMAND_LINE_ONLY, SECRET_VARIABLES, all_flags, flags, nearest, variable};

#[derive(Default)]
pub(super) struct ConfigFile {
    path: PathBuf,
    /// By command, or `None` at the top level, and flag.
    entries: BTreeMap<(Option<String>, String), Entry>,
}

struct Entry {
    words: Vec<String>,
    origin: String,
}

impl ConfigFile {
    /// Reads the file and checks all of its names, also those that are meant for other commands.
    pub(super) fn load(path: &Path, cli: &Command) -> Result<Self> {
        let text = cloak_gateway::read_text_file(path).context("cannot use the config file")?;
        let origin = |span: Range<usize>| {
            let line = text
                .bytes()
                .take(span.start)
                .filter(|byte| *byte == b'\n')
                .count()
                + 1;
            format!("{}, line {line}", path.display())
        };
        let top = DeTable::parse(&text).map_err(|error| {
            let (origin, cause) = (origin(error.span().unwrap_or_default()), error.message());
            anyhow!("{origin}: {cause}; write each setting once, like cache = \"64MiB\", with plain spaces and quotes")
        })?;

        let mut file = Self {
            path: path.to_owned(),
            entries: BTreeMap::new(),
        };
        for (key, value) in top.get_ref() {
            let DeValue::Table(table) = value.get_ref() else {
                file.add(
                    cli,
                    None,
                    key.get_ref(),
                    value.get_ref(),
                    origin(key.span()),
                )?;
                continue;
            };
            let name = normalise(key.get_ref());
            let command = cli.find_subcommand(&name).ok_or_else(|| {
                let hint = hint(&name, cli.get_subcommands().map(Command::get_name));
                anyhow!(
                    "{}: the table [{key}] names no command; {hint}",
                    origin(key.span())
                )
            })?;
            for (key, value) in table {
                file.add(
                    cli,
                    Some(command),
                    key.get_ref(),
                    value.get_ref(),
                    origin(key.span()),
                )?;
            }
        }
        Ok(file)
    }

    /// A flag's words and their origin. Paths are taken from the file's own folder.
    pub(super) fn get(
        &self,
        command: Option<&str>,
        flag: &str,
        arg: &Arg,
    ) -> Option<(Vec<OsString>, String)> {
        let entry = self
            .entries
            .get(&(command.map(String::from), flag.to_owned()))?;
        let is_path = matches!(
            arg.get_value_hint(),
            ValueHint::AnyPath | ValueHint::FilePath | ValueHint::DirPath
        );
        let word = |word: &String| {
            if is_path {
                self.locate(word).into()
            } else {
                word.into()
            }
        };
        Some((entry.words.iter().map(word).collect(), entry.origin.clone()))
    }

    fn locate(&self, path: &str) -> PathBuf {
        match (
            path.strip_prefix("~/"),
            std::env::home_dir(),
            self.path.parent(),
        ) {
            (Some(rest), Some(home), _) => home.join(rest),
            (_, _, Some(folder)) if !matches!(path, "" | "-") => folder.join(path),
            _ => path.into(),
        }
    }

    fn add(
        &mut self,
        cli: &Command,
        command: Option<&Command>,
        key: &str,
        value: &DeValue<'_>,
        origin: String,
    ) -> Result<()> {
        let flag = normalise(key);
        let arg =
            find_flag(cli, command, &flag).map_err(|fix| anyhow!("{origin}: `{key}` {fix}"))?;
        let words = match value {
            DeValue::Array(items) if matches!(arg.get_action(), ArgAction::Append) => {
                items.iter().map(|item| word(item.get_ref())).collect()
            }
            _ => word(value).map(|word| vec![word]),
        };
        let Some(words) = words else {
            bail!("{origin}: `{key}` takes one string, number or boolean");
        };
        let place = (command.map(|command| command.get_name().to_owned()), flag);
        ensure!(
            !self.entries.contains_key(&place),
            "{origin}: `{key}` is set twice; remove one"
        );
        self.entries.insert(place, Entry { words, origin });
        Ok(())
    }
}

fn find_flag<'a>(
    cli: &'a Command,
    command: Option<&'a Command>,
    flag: &str,
) -> Result<&'a Arg, String> {
    let known: BTreeMap<&str, &Arg> = match command {
        Some(command) => flags(command).collect(),
        None => all_flags(cli).collect(),
    };
    let name = command.map_or("", Command::get_name);
    if flag == "config" || COMMAND_LINE_ONLY.contains(&(name, flag)) {
        return Err(format!("cannot be set in the file; pass --{flag}"));
    }
    if SECRET_VARIABLES.contains(&variable(flag).as_str()) {
        return Err(format!(
            "is a secret; set {} or use a token file",
            variable(flag)
        ));
    }
    known.get(flag).copied().ok_or_else(|| match command {
        Some(_) if all_flags(cli).any(|(other, _)| other == flag) => {
            format!("is not a setting of `{name}`; move it above the first table")
        }
        _ => format!("is not a setting; {}", hint(flag, known.keys().copied())),
    })
}

fn hint<'a>(wrong: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    match nearest(wrong, known) {
        Some(name) => format!("did you mean `{name}`?"),
        None => "`cloak --help` lists the commands, and theirs the settings".into(),
    }
}

/// `key-file`, `key_file` and `KEY_FILE` are one setting.
fn normalise(key: &str) -> String {
    key.to_lowercase().replace('_', "-")
}

fn word(value: &DeValue<'_>) -> Option<String> {
    match value {
        DeValue::String(text) => Some(text.to_string()),
        DeValue::Integer(number) => i128::from_str_radix(number.as_str(), number.radix())
            .ok()
            .map(|n| n.to_string()),
        DeValue::Float(number) => Some(number.as_str().to_owned()),
        DeValue::Boolean(switch) => Some(switch.to_string()),
        DeValue::Datetime(_) | DeValue::Array(_) | DeValue::Table(_) => None,
    }
}
