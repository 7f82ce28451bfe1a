//! `check`, `repair`, `migrate` and `rekey`.

use std::fs;
use std::time::Duration;

use cloak_storage::Operation;
use cloak_storage_s3::test_server::Fault;
use serde_json::{Value, json};

use crate::harness::*;

/// A key that would forge a line of the report.
const ODD_KEY: (&str, &str) = ("odd%0A%1B%5B2Jkey", r#""default/odd\n\u{1b}[2Jkey""#);

fn objects() -> impl Iterator<Item = (String, Vec<u8>)> {
    let keys = (1..8).map(|number| format!("folder/{number}"));
    let keys = keys.chain([ODD_KEY.0.to_owned()]).zip(1..);
    keys.map(|(key, seed)| {
        (
            format!("/v1/default/{key}"),
            noise(seed, seed as usize * 2500),
        )
    })
}

/// A store that holds [`objects`], and the gateway that put them there.
fn filled(backend: &Backend, shape: &[&str]) -> (Site, Gateway) {
    let site = Site::new(backend);
    site.init(shape);
    let gateway = site.serve(&[]);
    for (path, value) in objects() {
        gateway.client().put(&path, value).success();
    }
    (site, gateway)
}

fn stopped(backend: &Backend, shape: &[&str]) -> Site {
    let (site, mut gateway) = filled(backend, shape);
    gateway.terminate().success();
    site
}

fn assert_holds_all(site: &Site) {
    let gateway = site.serve(&[]);
    for (path, value) in objects() {
        assert!(gateway.client().get(&path).success() == value, "{path}");
    }
}

fn check(site: &Site) -> (Option<i32>, Value) {
    let output = run(site.command("check").arg("--json"));
    let report = serde_json::from_str(&output.stdout).unwrap_or_default();
    (output.status.code(), report)
}

#[test]
fn damage_is_named_and_repaired_only_when_the_loss_is_accepted() {
    let backend = Backend::node();
    let site = stopped(&backend, ONE_SLOT);
    let (code, report) = check(&site);
    assert_eq!((code, &report["objects"]), (Some(0), &json!(8)));

    let data = backend.names("data/");
    backend.with_store(async |store| store.delete(&data).await);
    let before = backend.names("");
    let (code, report) = check(&site);
    assert_eq!((code, &report["sound"]), (Some(1), &json!(false)));
    assert_eq!(report["lost"].as_array().unwrap().len(), 8);
    let refused = run(&mut site.command("repair"));
    assert!(refused.stdout.contains(&format!("  lost: {}\n", ODD_KEY.1)));
    assert!(refused.refusal().contains("--accept-loss"));
    assert_eq!(backend.names(""), before);

    run(site.command("repair").arg("--accept-loss")).success();
    assert_eq!(check(&site).0, Some(0));
    let gateway = site.serve(&[]);
    assert_eq!(gateway.client().get("/v1/default/folder/1").status, 404);
    gateway.client().put("/v1/default/new", "value").success();
}

#[test]
fn a_store_in_use_is_refused_in_one_line() {
    let backend = Backend::node();
    let (site, _gateway) = filled(&backend, PACKED);
    let output = run(site.command("check").args(["--log-level", "warn"]));
    assert_eq!(output.status.code(), Some(2));
    assert!(output.refusal().contains("in use"));
}

#[test]
fn a_migration_killed_midway_resumes_on_another_kind_of_server() {
    let (node, s3) = (Backend::node(), Backend::s3());
    let (from, to) = (stopped(&node, PACKED), Site::new(&s3));
    let before = node.names("");
    let migrate = || {
        let mut command = from.command("migrate");
        command.envs(s3.env()).args(["--to", s3.url()]);
        command.args([
            "--block-size=16KiB",
            "--batch=8",
            "--span=2",
            "--interval=20ms",
        ]);
        command.args(["--depth=2", "--catalog-capacity=16KiB"]);
        command.arg("--to-key-file").arg(to.key_file());
        command
    };
    // The server holds every upload after the fifth, so the first run cannot finish.
    for (seconds, times) in [(0, 5), (600, 1000)] {
        let delay = Fault::Delay(Duration::from_secs(seconds));
        s3.test_server().inject(Operation::Put, delay, times);
    }
    let mut first = Process::spawn(&mut migrate());
    wait_until("pieces arrive", || s3.names("data/").pop());
    first.kill();
    s3.test_server().heal();
    assert!(
        run(&mut to.command("check"))
            .refusal()
            .contains("not finished")
    );

    assert!(
        run(&mut migrate())
            .success()
            .contains("resuming an earlier run")
    );
    assert_eq!(node.names(""), before);
    assert!(
        run(&mut migrate())
            .refusal()
            .contains("holds a store already")
    );
    assert_holds_all(&to);
}

#[test]
fn a_store_goes_out_to_plain_files_and_back_in() {
    let (first, second) = (Backend::node(), Backend::node());
    let (from, to) = (stopped(&first, ONE_SLOT), Site::new(&second));
    let folder = from.path("export");
    run(from.command("migrate").arg("--to-folder").arg(&folder)).success();
    assert!(fs::read(folder.join("default/folder/1")).unwrap() == noise(1, 2500));

    let mut import = to.cloak();
    import.args([
        "migrate",
        "--to",
        second.url(),
        "--to-key-file",
        "cloak.key",
    ]);
    run(import.args(PACKED).arg("--from-folder").arg(&folder)).success();
    assert_holds_all(&to);
}

#[test]
fn a_rekey_can_be_repeated_and_locks_out_the_old_file() {
    let backend = Backend::node();
    let site = stopped(&backend, PACKED);
    let rekey = |file: &str| run(site.command("rekey").args(["--to-key-file", file]));
    assert!(rekey("cloak.key").refusal().contains("the same key"));
    fs::write(site.path("cut.key"), "").unwrap();
    assert!(rekey("cut.key").stderr.contains("empty; delete it"));
    assert!(rekey("new.key").success().contains("now opens"));
    let new = fs::read(site.path("new.key")).unwrap();
    assert!(rekey("new.key").success().contains("already opens"));
    assert_eq!(fs::read(site.path("new.key")).unwrap(), new);

    assert!(rekey("third.key").refusal().contains("does not open"));
    assert!(!site.path("third.key").exists());
    fs::rename(site.path("new.key"), site.key_file()).unwrap();
    assert_holds_all(&site);
}

#[test]
fn a_server_that_fails_for_a_while_is_waited_for_and_not_taken_for_damage() {
    let backend = Backend::s3();
    let site = Site::new(&backend);
    site.init(PACKED);
    let mut check = site.command("check");
    // The header comes back, and then more reads fail than one call to the store retries.
    let server = backend.test_server();
    server.inject(Operation::Get, Fault::Delay(Duration::ZERO), 1);
    server.inject(Operation::Get, Fault::SlowDown, 12);
    assert!(run(&mut check).success().contains("sound"));
}
