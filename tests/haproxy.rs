//! `infra/haproxy.cfg`, run by the real HAProxy.

use std::net::TcpListener;
use std::process::Command;

use crate::harness::{Backend, Client, Gateway, PACKED, Process, Site, wait_until};

const INFRA: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../infra");

fn free_address() -> String {
    TcpListener::bind("127.0.0.1:0")
        .unwrap()
        .local_addr()
        .unwrap()
        .to_string()
}

/// A store with a gateway that serves, and a standby.
fn pair(backend: &Backend) -> (Site, [Gateway; 2]) {
    let (site, flags) = (
        Site::new(backend),
        ["--lease=3s", "--s3-listen=127.0.0.1:0"],
    );
    site.init(PACKED);
    let gateways = [site.serve(&flags), site.start(&flags)];
    (site, gateways)
}

#[test]
#[ignore = "needs HAProxy"]
fn routes_buckets_to_their_stores_and_follows_a_takeover() {
    let backends = [Backend::node(), Backend::node()];
    let [(_site, mut main), (_other_site, mut second)] = backends.each_ref().map(pair);
    let (rest, s3) = (free_address(), free_address());
    let mut haproxy = Command::new("haproxy");
    haproxy.args(["-db", "-n", "100", "-f", &format!("{INFRA}/haproxy.cfg")]);
    haproxy.env("CLOAK_BUCKET_MAP", format!("{INFRA}/cloak-buckets.map"));
    haproxy.envs([("CLOAK_PROXY_REST", &rest), ("CLOAK_PROXY_S3", &s3)]);
    let names = [
        "CLOAK_MAIN_A",
        "CLOAK_MAIN_B",
        "CLOAK_SECOND_A",
        "CLOAK_SECOND_B",
    ];
    for (name, gateway) in names.into_iter().zip(main.iter_mut().chain(&mut second)) {
        haproxy.env(name, gateway.url().trim_start_matches("http://"));
        let s3 = gateway.word_after("S3 API on ");
        haproxy.env(format!("{name}_S3"), s3.trim_start_matches("http://"));
    }
    let _haproxy = Process::spawn(&mut haproxy);

    let [rest, s3] = [rest, s3].map(|address| Client::new(&format!("http://{address}")));
    let send = |client: &Client, method: &str, path: &str, body: &'static str| {
        wait_until("the proxy reaches a gateway that serves", || {
            client
                .request(method, path, &[], body)
                .ok()
                .filter(|response| response.status < 500)
        })
    };
    send(&rest, "PUT", "/v1/archive", "");
    send(&rest, "PUT", "/v1/archive/k", "old").success();
    send(&rest, "PUT", "/v1/default/k", "new").success();
    assert_eq!(
        send(&second[0].client(), "GET", "/v1/archive/k", "").text(),
        "old"
    );
    assert_eq!(
        send(&main[0].client(), "GET", "/v1/archive/k", "").status,
        404
    );

    main[0].kill();
    second[0].terminate().success();
    for (client, prefix) in [(&rest, "/v1"), (&s3, "")] {
        assert_eq!(
            send(client, "GET", &format!("{prefix}/default/k"), "").text(),
            "new"
        );
        assert_eq!(
            send(client, "GET", &format!("{prefix}/archive/k"), "").text(),
            "old"
        );
    }
}
