//! The engine through its public API, on a virtual clock.

mod disk;
mod fixture;
mod limits;
mod oblivious;
mod pace;
mod packs;
mod submit;
mod takeover;
mod tamper;
mod upkeep;
mod versions;

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use bytes::Bytes;
use cloak_engine::{
    Condition, Engine, Error, MasterKey, Settings, Shape, ShapeSpec, Witness, budgets,
};
use cloak_storage::{ObjectName, Read, Recording, Store};
use cloak_storage_mem::MemStore;

const BLOCK: usize = 32;
const CAPACITY: u64 = 120;
const INTERVAL: Duration = Duration::from_millis(10);
/// That of lifecycle rules.
const DAY: Duration = Duration::from_millis(500);
const LEASE: Duration = Duration::from_millis(200);

/// The paper's schedule, one slot an object.
fn plain() -> Shape {
    shape(1, 1, 0, 1)
}

/// Span, depth, write area and packing all above their least.
fn packed() -> Shape {
    shape(3, 2, 4, 8)
}

fn shape(span: u32, depth: u32, write_area: u32, slots_per_object: u32) -> Shape {
    Shape::new(ShapeSpec {
        capacity: CAPACITY,
        block_size: BLOCK as u32,
        budgets: budgets::for_batch(CAPACITY, span, 24).unwrap(),
        span,
        depth,
        write_area,
        catalog_area: 4096,
        catalog_capacity: 12_000,
        slots_per_object,
        interval: INTERVAL,
    })
    .unwrap()
}

fn key() -> MasterKey {
    MasterKey::from_bytes([7; 32])
}

fn settings() -> Settings {
    Settings {
        lease: Some(LEASE),
        cache_bytes: Some(0),
        ..Settings::default()
    }
}

fn witnessed_in(folder: &Path) -> Settings {
    Settings {
        witness: Witness::Folder(folder.into()),
        ..settings()
    }
}

/// A store, and the gateways that are started on it.
struct Site {
    store: Arc<Recording<MemStore>>,
    starts: AtomicU64,
}

impl Site {
    fn empty() -> Self {
        Self {
            store: Arc::new(Recording::new(MemStore::new())),
            starts: AtomicU64::new(0),
        }
    }

    async fn new(shape: &Shape) -> Self {
        let site = Self::empty();
        cloak_engine::init(site.store.inner(), &key(), shape)
            .await
            .unwrap();
        site
    }

    async fn start(&self, settings: Settings) -> Engine {
        let simulation = Some(self.starts.fetch_add(1, Ordering::Relaxed));
        let mut options = cloak_engine::Options::default();
        options.lifecycle_day = Some(DAY);
        Engine::start_with(
            self.store.clone(),
            &key(),
            Settings {
                simulation,
                ..settings
            },
            options,
        )
        .await
        .unwrap()
    }

    async fn serve(&self, settings: Settings) -> Engine {
        let engine = self.start(settings).await;
        within(LEASE * 3, engine.ready()).await;
        engine
    }

    async fn objects(&self, prefix: &str) -> Vec<(ObjectName, Bytes)> {
        let store = self.store.inner();
        let mut names = cloak_storage::list_all(store, prefix, None).await.unwrap();
        names.sort();
        let reads: Vec<_> = names
            .iter()
            .map(|&name| Read { name, range: None })
            .collect();
        let objects = store
            .get(&reads)
            .await
            .into_iter()
            .map(|bytes| bytes.unwrap().freeze());
        names.into_iter().zip(objects).collect()
    }

    /// Makes the store hold exactly `objects` under `prefix`, behind the gateway's back.
    async fn replace(&self, prefix: &str, objects: &[(ObjectName, Bytes)]) {
        let store = self.store.inner();
        let names = cloak_storage::list_all(store, prefix, None).await.unwrap();
        let results = [store.delete(&names).await, store.put(objects).await];
        assert!(results.iter().flatten().all(Result::is_ok));
    }
}

async fn within<R>(time: Duration, future: impl Future<Output = R>) -> R {
    tokio::time::timeout(time, future)
        .await
        .expect("it took too long on the virtual clock")
}

async fn ticks(count: u64) {
    tokio::time::sleep(INTERVAL * count as u32).await;
}

fn value(number: usize, len: usize) -> Vec<u8> {
    (0..len)
        .map(|i| (number * 31 + i * 7 + i / BLOCK) as u8)
        .collect()
}

async fn put(engine: &Engine, key: &str, value: &[u8]) -> Result<(), Error> {
    engine
        .put("default", key, value, Vec::new(), Condition::default())
        .await
        .map(drop)
}

async fn get(engine: &Engine, key: &str) -> Result<Vec<u8>, Error> {
    Ok(engine.get("default", key).await?.1.into())
}

/// Stores keys `0..count`, one block each.
async fn fill(engine: &Engine, count: usize) {
    let puts =
        (0..count).map(async |i| put(engine, &i.to_string(), &value(i, BLOCK)).await.unwrap());
    futures::future::join_all(puts).await;
}

async fn assert_filled(engine: &Engine, count: usize) {
    let reads =
        futures::future::join_all((0..count).map(async |i| get(engine, &i.to_string()).await));
    for (i, read) in reads.await.into_iter().enumerate() {
        assert_eq!(read, Ok(value(i, BLOCK)));
    }
}
