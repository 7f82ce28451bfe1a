use clap::{arg, value_parser};
use tempfile::TempDir;

use super::*;

fn cli() -> Command {
    let serve = Command::new("serve").args([
        arg!(--store <URL>),
        arg!(--listen <ADDR>).default_value("default"),
        arg!(--cache <SIZE>).value_parser(crate::units::size),
        arg!(--witness <FILE>).value_parser(value_parser!(PathBuf)),
        arg!(--"no-witness").conflicts_with("witness"),
        arg!(--domain <NAME>).action(ArgAction::Append),
        arg!([WORD]),
    ]);
    Command::new("cloak")
        .arg(
            arg!(--config <FILE>)
                .global(true)
                .value_parser(value_parser!(PathBuf)),
        )
        .subcommand(serve)
        .subcommand(Command::new("bench").args([arg!(--store <URL>), arg!(--clients <N>)]))
        .subcommand(Command::new("node").arg(arg!(--listen <ADDR>).required(true)))
}

/// A config file and an environment that names it.
struct Setup {
    folder: TempDir,
    environment: Environment,
}

impl Setup {
    fn new(file: &str, variables: &[(&str, &str)]) -> Self {
        let folder = TempDir::new().unwrap();
        let path = folder.path().join("cloak.toml");
        std::fs::write(&path, file).unwrap();
        let mut environment: Environment = variables
            .iter()
            .map(|(name, value)| ((*name).into(), value.into()))
            .collect();
        environment.insert("CLOAK_CONFIG".into(), path.into());
        Self {
            folder,
            environment,
        }
    }

    fn parse(&self, line: &str) -> Result<ArgMatches> {
        let words = format!("cloak {line}")
            .split(' ')
            .map(OsString::from)
            .collect();
        let (matches, _) = parse_from(cli(), words, self.environment.clone())?;
        Ok(matches.subcommand().unwrap().1.clone())
    }

    fn value(&self, line: &str, flag: &str) -> Option<String> {
        self.parse(line).unwrap().get_one(flag).cloned()
    }

    fn error(&self, line: &str) -> String {
        let error = self.parse(line).unwrap_err();
        assert_eq!(Exit::of(&error), Exit::Usage);
        error
            .to_string()
            .replace(&format!("{}/", self.folder.path().display()), "")
    }
}

#[test]
fn a_flag_beats_the_environment_beats_a_table_beats_the_top_level() {
    let file = "listen = 'top'\n[serve]\nlisten = 'table'";
    let with_variable = Setup::new(file, &[("CLOAK_LISTEN", "variable")]);
    assert_eq!(
        with_variable
            .value("serve --listen flag", "listen")
            .unwrap(),
        "flag"
    );
    assert_eq!(with_variable.value("serve", "listen").unwrap(), "variable");
    assert_eq!(
        Setup::new(file, &[]).value("serve", "listen").unwrap(),
        "table"
    );
    assert_eq!(
        Setup::new(file, &[]).value("node", "listen").unwrap(),
        "top"
    );
    assert_eq!(
        Setup::new("", &[]).value("serve", "listen").unwrap(),
        "default"
    );
}

#[test]
fn the_config_flag_works_on_either_side_of_the_command() {
    let named = Setup::new("store = 'named'", &[]);
    let path = named.folder.path().join("cloak.toml");
    let setup = Setup::new("store = 'from the variable'", &[]);
    for line in ["--config PATH serve", "serve --config PATH"] {
        let line = line.replace("PATH", path.to_str().unwrap());
        assert_eq!(setup.value(&line, "store").unwrap(), "named");
    }
}

#[test]
fn a_stronger_layer_displaces_what_conflicts_with_it() {
    let matches = Setup::new("witness = 'w'", &[])
        .parse("serve --no-witness")
        .unwrap();
    assert!(matches.get_flag("no-witness") && !matches.contains_id("witness"));

    let matches = Setup::new("no-witness = true", &[("CLOAK_WITNESS", "w")])
        .parse("serve")
        .unwrap();
    assert!(!matches.get_flag("no-witness") && matches.contains_id("witness"));

    let switched_off = Setup::new("no_witness = true", &[("CLOAK_NO_WITNESS", "0")]);
    assert!(!switched_off.parse("serve").unwrap().get_flag("no-witness"));
}

#[test]
fn a_benchmark_takes_its_store_from_the_command_line_only() {
    let setup = Setup::new("store = 'real'\nclients = 4", &[("CLOAK_STORE", "real")]);
    assert_eq!(setup.value("bench", "store"), None);
    assert_eq!(setup.value("bench", "clients").unwrap(), "4");
    assert_eq!(
        setup.value("bench --store typed", "store").unwrap(),
        "typed"
    );
}

#[test]
fn values_keep_their_meaning() {
    let setup = Setup::new(
        "cache = 4_096\nwitness = 'w'\ndomain = ['a', 'b']\nstore = '-x'",
        &[],
    );
    let matches = setup.parse("serve -- --word").unwrap();
    assert_eq!(matches.get_one::<u64>("cache"), Some(&4096));
    assert_eq!(
        matches.get_one::<PathBuf>("witness"),
        Some(&setup.folder.path().join("w"))
    );
    assert_eq!(
        matches
            .get_many::<String>("domain")
            .unwrap()
            .collect::<Vec<_>>(),
        ["a", "b"]
    );
    assert_eq!(matches.get_one::<String>("store").unwrap(), "-x");
    assert_eq!(matches.get_one::<String>("WORD").unwrap(), "--word");
}

#[test]
fn a_wrong_file_is_named_with_the_line_and_the_fix() {
    for (file, message) in [
        (
            "\ncahce = 1",
            "line 2: `cahce` is not a setting; did you mean `cache`?",
        ),
        (
            "[srve]",
            "line 1: the table [srve] names no command; did you mean `serve`?",
        ),
        (
            "[serve]\nclients = 1",
            "line 2: `clients` is not a setting of `serve`; move it",
        ),
        (
            "[bench]\nstore = 'x'",
            "line 2: `store` cannot be set in the file; pass --store",
        ),
        (
            "token = 'x'",
            "line 1: `token` is a secret; set CLOAK_TOKEN",
        ),
        (
            "no-witness = true\nno_witness = true",
            "line 2: `no_witness` is set twice",
        ),
        (
            "no-witness = 'maybe'",
            "line 1: no-witness is true or false",
        ),
        ("cache = [1, 2]", "line 1: `cache` takes one string"),
        (
            "cache = 'lots'",
            "line 1: invalid value 'lots' for '--cache <SIZE>': expected a size",
        ),
    ] {
        let error = Setup::new(file, &[]).error("serve");
        assert!(
            error.starts_with(&format!("cloak.toml, {message}")),
            "{error}"
        );
    }
}

#[test]
fn a_size_without_its_quotes_is_shown_how_to_have_them() {
    let error = Setup::new("\r\n\rcache = 4k", &[]).error("serve");
    assert!(
        error.starts_with("cloak.toml, line 3: ") && error.contains(r#"cache = "64MiB""#),
        "{error}"
    );
}

#[test]
fn a_wrong_flag_or_variable_is_named() {
    let error = Setup::new("", &[("CLOAK_CACHE", "lots")]).error("serve");
    assert!(
        error.starts_with("CLOAK_CACHE: invalid value 'lots'"),
        "{error}"
    );
    let error = Setup::new("", &[]).error("serve --cahce 1");
    assert!(
        error.contains("'--cahce'") && error.contains("'--cache'"),
        "{error}"
    );

    let setup = Setup::new(
        "",
        &[
            ("CLOAK_CAHCE", "1"),
            ("CLOAK_PORT", "1"),
            ("CLOAK_TOKEN", "t"),
        ],
    );
    assert_eq!(
        misspelt_variables(&cli(), &setup.environment),
        ["CLOAK_CAHCE is not a setting and is ignored; did you mean CLOAK_CACHE?"]
    );
}

#[test]
fn the_dump_hides_secrets_and_reads_back() {
    let setup = Setup::new(
        "cache = '1G'",
        &[("CLOAK_TOKEN", "hunter2"), ("CLOAK_STORE", "a\"b")],
    );
    let text = dump::dump_from(cli(), "serve", None, setup.environment).unwrap();
    assert!(
        text.contains("CLOAK_TOKEN = (redacted)") && !text.contains("hunter2"),
        "{text}"
    );
    assert!(text.contains("listen = \"default\"  # default"), "{text}");

    let matches = Setup::new(&text, &[]).parse("serve").unwrap();
    assert_eq!(matches.get_one::<u64>("cache"), Some(&(1 << 30)));
    assert_eq!(matches.get_one::<String>("store").unwrap(), "a\"b");

    let wrong = Setup::new("cache = 'lots'", &[]);
    assert!(dump::dump_from(cli(), "serve", None, wrong.environment).is_err());
}
