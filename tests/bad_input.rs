//! What `init` and `serve` refuse: each time in one line, and with nothing changed.

use std::fs::{self, Permissions};
use std::net::TcpListener;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use crate::harness::{Backend, PACKED, Site, run};

/// An S3 server and a machine that can reach it.
struct Rig {
    backend: Backend,
    site: Site,
}

impl Rig {
    fn empty() -> Self {
        let backend = Backend::s3();
        Self {
            site: Site::new(&backend),
            backend,
        }
    }

    fn with_store() -> Self {
        let rig = Self::empty();
        rig.site.init(PACKED);
        rig
    }

    fn serve(&self) -> Command {
        let mut serve = self.site.command("serve");
        serve.env("CLOAK_LISTEN", "127.0.0.1:0");
        serve
    }

    /// Asserts the exit code, one line with all of `words`, and that no object or file changed.
    #[track_caller]
    fn refuses(&self, command: &mut Command, code: i32, words: &[&str]) {
        let state = || {
            let files = fs::read_dir(self.site.path(""))
                .unwrap()
                .map(|file| file.unwrap().path());
            let mut files: Vec<_> = files.map(|path| (fs::read(&path).ok(), path)).collect();
            files.sort();
            (files, self.backend.test_server().objects("cloak"))
        };
        let before = state();
        let output = run(command);
        assert_eq!(
            (output.status.code(), &*output.stdout),
            (Some(code), ""),
            "{output:#?}"
        );
        let line = output.refusal();
        assert!(words.iter().all(|word| line.contains(word)), "{line}");
        assert!(state() == before, "something changed although: {line}");
    }
}

#[test]
fn a_wrong_key_file() {
    let rig = Rig::with_store();
    fs::write(
        rig.site.key_file(),
        format!("cloak-key 1\n{}\n", "00".repeat(32)),
    )
    .unwrap();
    rig.refuses(&mut rig.serve(), 1, &["key file", "does not open"]);

    fs::write(rig.site.key_file(), "hunter2").unwrap();
    rig.refuses(&mut rig.serve(), 1, &["not a key file", "cloak init"]);

    fs::set_permissions(rig.site.key_file(), Permissions::from_mode(0o644)).unwrap();
    rig.refuses(&mut rig.serve(), 1, &["other users", "chmod 600"]);

    fs::remove_file(rig.site.key_file()).unwrap();
    rig.refuses(&mut rig.serve(), 1, &["cloak.key", "does not exist"]);
}

#[test]
fn a_missing_bucket() {
    let rig = Rig::with_store();
    for (command, key_file) in [("init", "new.key"), ("serve", "cloak.key")] {
        let flags = [
            command,
            "--store",
            "s3://absent/store",
            "--key-file",
            key_file,
        ];
        let mut cloak = rig.site.cloak();
        cloak.args(flags).env("CLOAK_LISTEN", "0");
        rig.refuses(&mut cloak, 1, &["absent", "does not exist", "create"]);
    }
}

#[test]
fn refused_credentials() {
    let words = ["credentials", "AWS_SECRET_ACCESS_KEY"];
    let rig = Rig::empty();
    rig.refuses(
        rig.site
            .command("init")
            .env("AWS_SECRET_ACCESS_KEY", "wrong"),
        1,
        &words,
    );
    rig.site.init(PACKED);
    rig.refuses(rig.serve().env("AWS_SECRET_ACCESS_KEY", "wrong"), 1, &words);
}

#[test]
fn an_existing_store_at_init() {
    let rig = Rig::with_store();
    rig.refuses(&mut rig.site.command("init"), 1, &["already", "another"]);
    fs::remove_file(rig.site.key_file()).unwrap();
    rig.refuses(&mut rig.site.command("init"), 1, &["already", "another"]);
}

#[test]
fn a_missing_store_at_serve() {
    let rig = Rig::with_store();
    let flags = [
        "serve",
        "--store=s3://cloak/other",
        "--key-file=cloak.key",
        "--listen=0",
    ];
    rig.refuses(
        rig.site.cloak().args(flags),
        1,
        &["s3://cloak/other", "cloak init"],
    );
}

#[test]
fn an_impossible_shape() {
    let rig = Rig::empty();
    let shape = [
        "--capacity=1GiB",
        "--block-size=4KiB",
        "--span=1",
        "--batch=2",
    ];
    rig.refuses(rig.site.command("init").args(shape), 2, &["batch", "raise"]);
    rig.refuses(
        rig.site.cloak().args(["serve", "--listen=0"]).args(shape),
        2,
        &["batch"],
    );
}

#[test]
fn a_newer_format() {
    let rig = Rig::with_store();
    let server = rig.backend.test_server();
    let mut header = server.objects("cloak")["store/header"].to_vec();
    header[VERSION_AT] += 1;
    server.set_object("cloak", "store/header", Some(header.into()));
    rig.refuses(&mut rig.serve(), 1, &["format", "upgrade"]);

    fs::write(rig.site.key_file(), "cloak-key 2\n").unwrap();
    rig.refuses(&mut rig.serve(), 1, &["newer format 2", "upgrade"]);
}

/// Where the header keeps its format version; see `docs/format.md`.
const VERSION_AT: usize = 0;

#[test]
fn a_port_in_use() {
    let rig = Rig::with_store();
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    for flag in ["--listen", "--s3-listen"] {
        rig.refuses(rig.serve().args([flag, &address]), 1, &[&address, "in use"]);
    }
}

#[test]
fn flags_that_do_not_go_together() {
    let rig = Rig::with_store();
    let cloak = |line: &str| {
        let mut cloak = rig.site.cloak();
        cloak.args(line.split(' ')).env("CLOAK_LISTEN", "0");
        cloak
    };
    rig.refuses(&mut cloak("serve --key-file cloak.key"), 2, &["--store"]);
    rig.refuses(
        &mut cloak("serve --store mem: --key-file cloak.key"),
        2,
        &["no key file"],
    );
    rig.refuses(
        &mut cloak("serve --store s3://cloak/store"),
        2,
        &["--key-file"],
    );
    rig.refuses(
        &mut cloak("init --store mem: --key-file new.key"),
        2,
        &["mem:", "s3://"],
    );
    rig.refuses(&mut cloak("serve --tls-cert cert.pem"), 2, &["--tls-key"]);
    rig.refuses(&mut cloak("serve --idle-timeout 2d"), 2, &["24 hours"]);
    rig.refuses(
        &mut cloak("token --token-file t --buckets A"),
        2,
        &["lower-case"],
    );
    rig.refuses(
        &mut cloak("serve --capacity 100TB"),
        2,
        &["memory", "--capacity"],
    );
    rig.refuses(&mut cloak("serve --lease 5"), 2, &["--lease", "unit"]);
    rig.refuses(&mut cloak("serve --leese 5s"), 2, &["--leese", "--lease"]);
    rig.refuses(
        rig.serve().arg("--capacity=1GiB"),
        2,
        &["--capacity", "migrate"],
    );
    rig.refuses(
        rig.serve().env("CLOAK_S3_ACCESS_KEY", "id"),
        2,
        &["CLOAK_S3_SECRET_KEY"],
    );
}
