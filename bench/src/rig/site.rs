//! A place in a store that nothing else uses.

use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use cloak_storage::{Store, list_all};
use cloak_storage_mem::{MemStore, Node, NodeOptions, NodeStore};
use cloak_storage_s3::{S3Options, S3Store};

use super::{Priority, Rig, Threads};
use crate::options::Place;
use crate::usage::{NODE_THREADS, cores};

/// A name for a prefix or a bucket.
pub(crate) fn fresh_name() -> String {
    format!("bench-{:016x}", rand::random::<u64>())
}

/// An empty store. The rig empties it again.
#[derive(Clone)]
pub(crate) struct Site {
    /// `None` if no other process can reach it.
    pub url: Option<String>,
    pub store: Arc<dyn Store>,
}

impl Site {
    pub(crate) async fn open(rig: &mut Rig, place: &Place) -> Result<Self> {
        Self::open_with(rig, place, S3Options::default()).await
    }

    /// A baseline overwrites its objects, so the late twin of a hedged PUT could undo a newer one.
    pub(crate) async fn for_baseline(rig: &mut Rig, place: &Place) -> Result<Self> {
        Self::open_with(
            rig,
            place,
            S3Options {
                no_hedging: true,
                ..S3Options::default()
            },
        )
        .await
    }

    async fn open_with(rig: &mut Rig, place: &Place, s3: S3Options) -> Result<Self> {
        let below = |url: &str| format!("{}/{}", url.trim_end_matches('/'), fresh_name());
        let (url, store): (String, Arc<dyn Store>) = match place {
            Place::Target(_) => bail!("a running gateway has a store of its own"),
            Place::OwnNode => return Self::on_own_node(rig).await,
            Place::Memory => {
                let store = Arc::new(MemStore::new());
                return Ok(Self { url: None, store });
            }
            Place::Node(url) => {
                let url = below(url);
                let store = NodeStore::new(&url)?;
                (url, Arc::new(store))
            }
            Place::S3(url) => {
                let url = below(url);
                let store = S3Store::open(&url, s3).await?;
                (url, Arc::new(store))
            }
        };
        // A store that cannot be reached fails here, and not after a minute of retries.
        store.list("", None, None).await?;
        let (place, used) = (url.clone(), store.clone());
        rig.defer(async move {
            let emptied = empty(used.as_ref()).await;
            emptied.with_context(|| format!("objects are left under {place}; delete them"))
        });
        let url = Some(url);
        Ok(Self { url, store })
    }

    async fn on_own_node(rig: &mut Rig) -> Result<Self> {
        let threads = Threads::new(NODE_THREADS, cores(), Priority::Normal)?;
        let address = (Ipv4Addr::LOCALHOST, 0).into();
        let bind = async move { Ok(Node::bind(address, NodeOptions::default()).await?) };
        let node = threads.run(bind).await?;
        let url = format!("tcp://{}", node.local_addr());
        threads.handle().spawn(node.serve(std::future::pending()));
        rig.defer(async move {
            drop(threads);
            Ok(())
        });
        Ok(Self {
            store: Arc::new(NodeStore::new(&url)?),
            url: Some(url),
        })
    }
}

/// Goes on until a listing is empty: the last writes of a halted gateway may land late.
async fn empty(store: &dyn Store) -> Result<()> {
    for _ in 0..5 {
        tokio::time::sleep(Duration::from_millis(300)).await;
        let names = list_all(store, "", None).await?;
        if names.is_empty() {
            return Ok(());
        }
        for names in names.chunks(10_000) {
            let results = store.delete(names).await;
            results.into_iter().collect::<Result<(), _>>()?;
        }
    }
    bail!("objects keep appearing")
}
