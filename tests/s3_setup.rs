//! What `init` makes of the AWS environment and of the bucket.

use cloak_storage::Operation;
use cloak_storage_s3::test_server::{BUCKET, Fault, Settings};

use crate::harness::{Backend, PACKED, Site, run};

#[test]
fn a_wrong_environment_gets_one_line_and_changes_nothing() {
    let backend = Backend::s3();
    let site = Site::new(&backend);
    for (variable, value, complaint) in [
        ("AWS_ACCESS_KEY_ID", None, "found no AWS credentials"),
        (
            "AWS_REGION",
            Some("eu-west-1"),
            "set AWS_REGION to us-east-1",
        ),
        ("AWS_ENDPOINT_URL", Some("127.0.0.1:0"), "is no URL"),
        (
            "AWS_ENDPOINT_URL_S3",
            Some("http://127.0.0.1:0"),
            "cannot reach the S3 server at 127.0.0.1:0",
        ),
    ] {
        let mut init = site.command("init");
        match value {
            Some(value) => init.env(variable, value),
            None => init.env_remove(variable),
        };
        let line = run(init.args(PACKED)).refusal();
        assert!(line.contains(complaint), "{line}");
        assert!(backend.test_server().objects(BUCKET).is_empty() && !site.key_file().exists());
    }
}

#[test]
fn a_server_of_ones_own_needs_no_region() {
    let backend = Backend::s3();
    run(Site::new(&backend)
        .command("init")
        .args(PACKED)
        .env_remove("AWS_REGION"))
    .success();
    assert!(
        backend
            .test_server()
            .objects(BUCKET)
            .contains_key("store/header")
    );
}

#[test]
fn a_server_that_ignores_if_none_match_is_refused_by_name() {
    let backend = Backend::s3();
    backend
        .test_server()
        .inject(Operation::Create, Fault::IgnoreCondition, usize::MAX);
    let line = run(Site::new(&backend).command("init").args(PACKED)).refusal();
    assert!(
        line.contains("If-None-Match") && line.contains("Garage"),
        "{line}"
    );
    assert!(backend.test_server().objects(BUCKET).is_empty());
}

#[test]
fn settings_that_keep_or_expire_objects_are_warned_of() {
    let backend = Backend::s3();
    let settings = Settings {
        locked: true,
        expiring: Some(String::new()),
        ..Settings::default()
    };
    backend.test_server().configure(settings);
    let site = Site::new(&backend);
    let init = run(site.command("init").args(PACKED));
    let migrate = run(site.command("migrate").arg("--to=s3://cloak/copy"));
    let subjects = ["versioning", "Object Lock", "lifecycle rule"];
    for output in [init, migrate] {
        let is_named = |subject| output.stderr.contains(subject);
        assert!(subjects.into_iter().all(is_named), "{output:#?}");
        output.success();
    }
}
