//! A real gateway over a real engine, for tests.

mod client;

use std::io::Write;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use cloak_engine::{Engine, MasterKey, Settings, Shape, ShapeSpec, budgets};
use cloak_storage_mem::MemStore;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use tempfile::NamedTempFile;
use tokio::net::TcpStream;
use tokio_util::sync::{CancellationToken, DropGuard};

pub(crate) use client::{Client, Reply};

use crate::{Access, Gateway, Options, Reloader};

pub(crate) const BLOCK: usize = 16 << 10;
pub(crate) const CAPACITY: usize = 32 << 20;
/// How long a test waits for what must happen. It is long because a machine may be overloaded.
pub(crate) const DEADLINE: Duration = Duration::from_secs(60);
pub(crate) const ANY_PORT: SocketAddr =
    SocketAddr::new(std::net::IpAddr::V4(Ipv4Addr::LOCALHOST), 0);

/// An empty store in memory, ready to serve.
pub(crate) async fn engine() -> Engine {
    engine_with(Settings::default()).await
}

pub(crate) async fn engine_with(settings: Settings) -> Engine {
    let (capacity, span) = ((CAPACITY / BLOCK) as u64, 8);
    let spec = ShapeSpec {
        capacity,
        block_size: BLOCK as u32,
        budgets: budgets::for_batch(capacity, span, 40).unwrap(),
        span,
        depth: 1,
        write_area: 8,
        catalog_area: 32 << 10,
        catalog_capacity: 1 << 20,
        slots_per_object: u32::MAX,
        interval: Duration::from_millis(5),
    };
    let (store, key) = (MemStore::new(), MasterKey::from_bytes([7; 32]));
    cloak_engine::init(&store, &key, &Shape::new(spec).unwrap())
        .await
        .unwrap();
    let settings = Settings {
        lease: Some(DEADLINE),
        ..settings
    };
    let engine = Engine::start(Arc::new(store), &key, settings)
        .await
        .unwrap();
    engine.ready().await;
    engine
}

/// Serves on ports of the system's choosing until it is dropped.
pub(crate) struct TestGateway {
    pub(crate) engine: Engine,
    pub(crate) rest: SocketAddr,
    pub(crate) s3: Option<SocketAddr>,
    pub(crate) reloader: Reloader,
    _stop: DropGuard,
}

impl TestGateway {
    pub(crate) async fn start(options: Options) -> Self {
        Self::over(engine().await, options).await
    }

    pub(crate) async fn over(engine: Engine, options: Options) -> Self {
        let options = Options {
            listen: Some(ANY_PORT),
            s3_listen: Some(ANY_PORT),
            ..options
        };
        let mut gateway = Gateway::bind(options).await.unwrap();
        gateway.set_monthly_cost(12.5);
        let (rest, s3, reloader) = (gateway.rest_addr(), gateway.s3_addr(), gateway.reloader());
        let stop = CancellationToken::new();
        tokio::spawn(gateway.serve(engine.clone(), stop.clone().cancelled_owned()));
        Self {
            engine,
            rest,
            s3,
            reloader,
            _stop: stop.drop_guard(),
        }
    }

    /// A gateway with the default options, and a connection to it.
    pub(crate) async fn with_client() -> (Self, Client) {
        let gateway = Self::start(Options::default()).await;
        let client = gateway.client().await;
        (gateway, client)
    }

    pub(crate) async fn client(&self) -> Client {
        Client::new(TcpStream::connect(self.rest).await.unwrap())
    }

    /// One request on a connection of its own, which a refusal is then free to close.
    pub(crate) async fn request(
        &self,
        line: &str,
        headers: &[&str],
        body: impl AsRef<[u8]>,
    ) -> Reply {
        self.client().await.request(line, headers, body).await
    }
}

/// A file that only its owner can read.
pub(crate) fn private_file(content: impl AsRef<[u8]>) -> NamedTempFile {
    let mut file = NamedTempFile::new().unwrap();
    file.write_all(content.as_ref()).unwrap();
    file
}

pub(crate) fn with_tokens(file: impl AsRef<Path>) -> Options {
    Options {
        access: Access::load(Some(file.as_ref()), None).unwrap(),
        ..Options::default()
    }
}

pub(crate) fn noise(length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    StdRng::seed_from_u64(length as u64).fill_bytes(&mut bytes);
    bytes
}

/// Waits until `holds` is true.
pub(crate) async fn eventually(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let polling = async {
        while !holds().await {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    };
    assert!(
        tokio::time::timeout(DEADLINE, polling).await.is_ok(),
        "gave up waiting until {what}"
    );
}
