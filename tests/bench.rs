//! `cloak bench`: what it reports and what it leaves behind. No test looks at a speed.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use serde_json::Value;

use crate::harness::*;

const BRIEF: &str = "--keys 30 --value-size 100 --clients 8 --settle 10ms --duration 300ms";
const TRACE: &str =
    "op,key,size\nget,a,\nput,b,3000\ndelete,a,\nget,a,\nget,b,\nput,a,20\nget,a,\n";

fn bench(site: &Site, flags: &str) -> Command {
    let mut command = site.cloak();
    command.arg("bench").args(flags.split_whitespace());
    command
}

fn report(command: &mut Command) -> Value {
    serde_json::from_str(&run(command.arg("--json")).success()).unwrap()
}

#[test]
fn replays_a_trace_beside_the_baseline_and_leaves_the_store_as_it_was() {
    for backend in [Backend::node(), Backend::s3(), Backend::folder()] {
        let site = Site::new(&backend);
        site.init(ONE_SLOT);
        let before = backend.names("");
        fs::write(site.path("trace.csv"), TRACE).unwrap();
        let flags = "--trace trace.csv --clients 1 --preset paper --interval 20ms --svg plot.svg";
        let report = report(bench(&site, flags).args(["--store", backend.url()]));
        for name in ["cloak", "baseline", "baseline_cached"] {
            assert_eq!(report[name]["operations"], 7, "{name}");
            assert_eq!(report[name]["wrong_values"], 0, "{name}");
            for figure in ["ops_per_s", "p50_ms", "p99_ms"] {
                assert!(report[name][figure].is_number(), "{name} {figure}");
            }
        }
        assert!(
            fs::read_to_string(site.path("plot.svg"))
                .unwrap()
                .contains("baseline_cached")
        );
        assert_eq!(backend.names(""), before);
    }
}

#[test]
#[ignore = "needs a Valkey server at VALKEY_URL"]
fn stands_beside_the_papers_baseline_and_valkey() {
    let (folder, url) = (
        tempfile::tempdir().unwrap(),
        std::env::var("VALKEY_URL").unwrap(),
    );
    fs::write(folder.path().join("trace.csv"), TRACE).unwrap();
    let flags =
        "bench throughput --trace trace.csv --clients 1 --settle 10ms --duration 1s --valkey";
    let report = report(cloak(folder.path()).args(flags.split(' ')).arg(url));
    for name in ["cloak", "cloak_durable", "baseline_paper", "valkey"] {
        assert!(report[name]["operations"].as_u64() > Some(0), "{name}");
        assert_eq!(report[name]["wrong_values"], 0, "{name}");
    }
}

#[test]
fn several_runs_of_the_scans_give_one_report_with_ranges() {
    let folder = tempfile::tempdir().unwrap();
    let flags =
        "bench bad-cases --runs 2 --keys 200 --value-size 100 --settle 10ms --duration 100ms";
    let report = report(cloak(folder.path()).args(flags.split(' ')));
    assert_eq!(report["read_back"]["operations"], 200);
    assert_eq!(report["read_back"]["wrong_values"], 0);
    let results = report["results"].as_array().unwrap();
    assert_eq!(results.len(), 4);
    assert_eq!(results[0]["value"], results[0]["range"][0]);
}

#[test]
fn a_relay_delays_cloak_and_the_direct_calls_alike() {
    let folder = tempfile::tempdir().unwrap();
    let flags = format!("bench direct --latency s3 {BRIEF} --batch 16 --interval 80ms --cache 0");
    let report = report(cloak(folder.path()).args(flags.split(' ')));
    for name in ["cloak", "baseline"] {
        assert_eq!(report[name]["wrong_values"], 0, "{name}");
        assert!(report[name]["p99_ms"].as_f64().unwrap() > 10.0, "{name}");
    }
}

#[test]
fn loads_a_running_gateway_in_a_bucket_of_its_own() {
    let backend = Backend::node();
    let site = Site::new(&backend);
    site.init(ONE_SLOT);
    let gateway = site.serve(&[]);
    let client = gateway.client();
    client.put("/v1/default/0", "mine").success();
    let buckets = client.get("/v1").json();

    fs::write(site.path("trace.csv"), TRACE).unwrap();
    let flags = format!(
        "--target {} --trace trace.csv --per-request 2",
        gateway.url()
    );
    let report = report(&mut bench(&site, &flags));
    assert_eq!(report["cloak"]["operations"], 7);
    assert_eq!(report["cloak"]["wrong_values"], 0);
    assert_eq!(report.get("baseline"), None);
    assert_eq!(client.get("/v1").json(), buckets);
    assert_eq!(client.get("/v1/default/0").text(), "mine");

    for (flags, cause) in [("--batch 9", "--batch"), ("--keys 9000000", "fewer keys")] {
        let refusal = run(bench(&site, flags).args(["--target", gateway.url()]));
        assert!(
            !refusal.status.success() && refusal.stderr.contains(cause),
            "{}",
            refusal.stderr
        );
    }
}

#[test]
fn reaches_a_gateway_over_https_with_a_token() {
    let backend = Backend::node();
    let site = Site::new(&backend);
    let identity = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
    fs::write(site.path("tls.pem"), identity.signing_key.serialize_pem()).unwrap();
    fs::set_permissions(site.path("tls.pem"), fs::Permissions::from_mode(0o600)).unwrap();
    fs::write(site.path("ca.pem"), identity.cert.pem()).unwrap();
    run(site.cloak().args(["token", "--token-file=tokens"])).success();
    site.init(ONE_SLOT);
    let gateway = site.start(&[
        "--tls-key=tls.pem",
        "--tls-cert=ca.pem",
        "--token-file=tokens",
    ]);

    let flags = format!(
        "--target {} --ca-file ca.pem {BRIEF} --rate 200",
        gateway.url()
    );
    let output = run(&mut bench(&site, &flags));
    assert!(output.stderr.contains("401") && output.stderr.contains("--token-file"));
    let report = report(bench(&site, &flags).arg("--token-file=tokens"));
    assert_eq!(report["cloak"]["wrong_values"], 0);
}

#[test]
fn an_interrupted_benchmark_removes_its_objects() {
    let backend = Backend::node();
    let site = Site::new(&backend);
    let mut command = bench(&site, "--keys 60 --clients 8 --duration 1h");
    let mut process = Process::spawn(command.args(["--store", backend.url()]));
    process.word_after("measuring with");
    assert_eq!(process.terminate().status.code(), Some(130));

    let log = fs::read_to_string(backend.access_log()).unwrap();
    let start = log.find("bench-").unwrap();
    let prefix = log[start..].split('/').next().unwrap();
    let store = cloak_storage_mem::NodeStore::new(&format!("{}/{prefix}", backend.url())).unwrap();
    let left = backend.with_store(async |_| cloak_storage::list_all(&store, "", None).await);
    assert_eq!(left.unwrap(), []);
}

#[test]
fn a_scenario_runs_gateway_processes_that_ignore_the_user_s_settings() {
    let backend = Backend::node();
    let site = Site::new(&backend);
    let mut command = bench(&site, &format!("recovery {BRIEF}"));
    let report = report(
        command
            .env("CLOAK_STORE", backend.url())
            .env("CLOAK_TLS_KEY", "missing"),
    );
    assert_eq!(report["cloak"]["wrong_values"], 0);
    assert_eq!(report["results"][1]["target"]["at_most"], 10.0);
    assert!(
        !fs::read_to_string(backend.access_log())
            .unwrap()
            .contains("bench-")
    );
}

/// The results of a scenario of the disk, which must all have been measured.
fn results_of(flags: &str) -> Vec<f64> {
    let folder = tempfile::tempdir().unwrap();
    let mut command = cloak(folder.path());
    command
        .args(["bench", "--latency=express"])
        .env("TMPDIR", folder.path());
    let report = report(command.args(flags.split_whitespace()));
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 0);
    let results = report["results"].as_array().unwrap().iter();
    results
        .map(|result| result["value"].as_f64().unwrap())
        .collect()
}

#[test]
fn a_fresh_object_is_read_with_and_without_a_disk() {
    let small = "--value-size 32k --capacity 1MiB --block-size 4k --batch 16 --interval 40ms";
    assert_eq!(results_of(&format!("fresh {small}")).len(), 5);
    assert_eq!(results_of(&format!("fresh-no-disk {small}")).len(), 5);
}

#[test]
fn a_large_store_restarts_with_and_without_its_disk() {
    assert_eq!(
        results_of("large --capacity 16MiB --block-size 64k --interval 40ms").len(),
        5
    );
}

#[test]
fn a_mirror_is_measured_beside_direct_calls() {
    let small = "--keys 20 --value-size 20k --interval 40ms --settle 10ms --duration 300ms";
    assert_eq!(
        results_of(&format!("mirror {small} --batch 16 --block-size 4k")).len(),
        5
    );
}

#[test]
fn bad_flags_are_refused_by_name() {
    let folder = tempfile::tempdir().unwrap();
    for (flags, cause) in [
        ("--keys 0", "--keys"),
        ("--runs 0", "--runs"),
        ("--skew NaN", "--skew"),
        ("--write-share 50", "--write-share"),
        ("--value-size 4", "--value-size"),
        ("--capacity 1k", "--capacity"),
        (
            "--value-size 1M --per-request 100 --keys 9",
            "--per-request",
        ),
        ("--trace missing.csv", "missing.csv"),
        ("--svg no/such/folder.svg", "folder.svg"),
        ("direct", "--store s3://"),
        ("fresh --value-size 1GiB", "--value-size"),
        ("mirror --cache 0", "its own gateway"),
        ("mirrors", "fresh-no-disk"),
        ("sweeps --trace x", "--trace"),
        ("latency --valkey redis://127.0.0.1:0", "`throughput`"),
        ("throughput --valkey 127.0.0.1", "redis://HOST:PORT"),
        ("throughput --valkey redis://127.0.0.1:0", "cannot reach"),
    ] {
        let output = run(cloak(folder.path()).arg("bench").args(flags.split(' ')));
        let last_line = output.stderr.lines().last().unwrap_or_default();
        assert!(
            !output.status.success() && last_line.contains(cause),
            "{flags}: {last_line}"
        );
    }
}
