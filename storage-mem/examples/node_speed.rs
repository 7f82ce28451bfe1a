//! Times the node over loopback: the storage calls of one tick in each layout, and single calls.
//!
//! `cargo run --release -p cloak-storage-mem --example node_speed [ACCESS_LOG]`

use std::error::Error;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use cloak_storage::{ObjectName, Read, Store, StoreError};
use cloak_storage_mem::{Node, NodeOptions, NodeStore};
use futures::future::try_join_all;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use tokio::runtime::{Builder, Runtime};

/// As in the `cloak` binary.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const BATCH: usize = 4000;
const SLOT: usize = 1041;
/// Each piece is read evenly over this many ticks, so half a million slots are unread.
const PIECES: usize = 250;
const TICKS: usize = 200;
const CALLS_EACH: usize = 200;

fn main() -> Result<(), Box<dyn Error>> {
    let one_thread = || -> std::io::Result<Runtime> {
        Builder::new_multi_thread()
            .worker_threads(1)
            .enable_all()
            .build()
    };
    let (server, client) = (
        one_thread()?,
        Builder::new_current_thread().enable_all().build()?,
    );
    let options = NodeOptions {
        access_log: std::env::args_os().nth(1).map(Into::into),
        ..NodeOptions::default()
    };
    let node = server.block_on(Node::bind("127.0.0.1:0".parse()?, options))?;
    let url = format!("tcp://{}", node.local_addr());
    server.spawn(node.serve(std::future::pending()));
    let store = |prefix| NodeStore::new(&format!("{url}/{prefix}"));
    for (layout, slots_per_object) in [("packed", BATCH), ("one-slot", 1)] {
        let median = client.block_on(median_tick(&store(layout)?, slots_per_object))?;
        println!("{layout}: {median:.1?} a tick (median)");
    }
    let rate = client.block_on(single_calls(Arc::new(store("single")?)))?;
    println!("single calls from {BATCH} tasks: {rate:.0} a second");
    Ok(())
}

fn name(tick: usize, random: u128) -> ObjectName {
    ObjectName::new(&format!("data/{tick:016}-{random:032x}")).expect("a valid name")
}

async fn median_tick(store: &NodeStore, slots_per_object: usize) -> Result<Duration, StoreError> {
    let mut rng = StdRng::seed_from_u64(1);
    let object = Bytes::from(vec![7; slots_per_object * SLOT]);
    let (mut pieces, mut times) = (Vec::<Vec<Read>>::new(), Vec::new());
    for tick in 0..PIECES + TICKS {
        let (mut reads, mut spent) = (Vec::new(), Vec::new());
        for unread in &mut pieces[tick.saturating_sub(PIECES)..] {
            let mut drawn = unread.split_off(unread.len() - BATCH / PIECES);
            drawn.sort_by_key(|read| read.name);
            if slots_per_object == 1 || unread.is_empty() {
                spent.extend(drawn.iter().map(|read| read.name));
            }
            reads.extend(drawn);
        }
        spent.dedup();
        let mut piece: Vec<_> = (0..BATCH / slots_per_object)
            .map(|_| (name(tick, rng.random()), object.clone()))
            .collect();
        piece.sort_by_key(|(name, _)| *name);

        let start = Instant::now();
        store
            .get(&reads)
            .await
            .into_iter()
            .try_for_each(|result| result.map(drop))?;
        let (put, deleted) = tokio::join!(store.put(&piece), store.delete(&spent));
        times.push(start.elapsed());

        put.into_iter().chain(deleted).collect::<Result<(), _>>()?;
        let slots = |(name, bytes): (ObjectName, Bytes)| {
            (0..bytes.len() as u64)
                .step_by(SLOT)
                .map(move |start| Read {
                    name,
                    range: Some(start..start + SLOT as u64),
                })
        };
        pieces.push(piece.into_iter().flat_map(slots).collect());
        pieces[tick].shuffle(&mut rng);
    }
    Ok(*times[PIECES..].select_nth_unstable(TICKS / 2).1)
}

/// Each task puts once and gets once, in turn.
async fn single_calls(store: Arc<NodeStore>) -> Result<f64, Box<dyn Error>> {
    let start = Instant::now();
    let tasks = (0..BATCH).map(|task| {
        let (store, name, value) = (
            store.clone(),
            name(0, task as u128),
            Bytes::from(vec![7; SLOT]),
        );
        tokio::spawn(async move {
            for _ in 0..CALLS_EACH / 2 {
                store.put(&[(name, value.clone())]).await.remove(0)?;
                store.get(&[Read { name, range: None }]).await.remove(0)?;
            }
            Ok::<_, StoreError>(())
        })
    });
    try_join_all(tasks)
        .await?
        .into_iter()
        .collect::<Result<(), _>>()?;
    Ok((BATCH * CALLS_EACH) as f64 / start.elapsed().as_secs_f64())
}
