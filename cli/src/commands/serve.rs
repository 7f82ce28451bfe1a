//! `cloak serve`.

mod cost;
mod flags;

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use cloak_engine::{Ack, Engine, Health, MasterKey, Options, Pace, Shape, Witness};
use cloak_gateway::{Gateway, Reloader};
use cloak_planner::{Estimate, Site, StoreKind};
use cloak_storage_mem::MemStore;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio_util::sync::CancellationToken;
use tracing::{error, info, warn};

pub(crate) use self::flags::Args;
use crate::args::ShapeArgs;
use crate::exit::Exit;
use crate::runtime::{self, StopSignals};
use crate::store_url::StoreUrl;
use crate::{key_file, logging};

pub(super) fn run(args: Args) -> Result<()> {
    runtime::serve_clients(serve(args))
}

async fn serve(args: Args) -> Result<()> {
    let log = logging::never_block()?;
    let mut stop = StopSignals::new()?;
    let hangup = signal(SignalKind::hangup()).context("cannot listen for signals")?;

    // Whatever can be refused here is, before the store sees a request.
    let source = Source::new(&args)?;
    let options = args.engine_options()?;
    let prices = args.prices.load()?;
    let mut gateway = Gateway::bind(args.gateway_options()?).await?;
    gateway.watch_log(log);

    let (engine, mut site) = tokio::select! {
        started = source.start(&args, options) => started?,
        () = stop.next() => return Ok(()),
    };
    let in_memory = matches!(source, Source::Memory(_));
    if in_memory {
        warn!("this store is in memory and nothing is kept; `cloak init` makes one that lasts");
    } else if args.ack() == Ack::Memory {
        warn!("with --ack memory, a crash loses the last acknowledged writes");
    } else if args.acks_from_disk() {
        warn!(
            "with --ack disk, a write that has not drained is lost with the disk, and unseen by a \
             gateway that takes over; keep the disk's folder, and run `cloak drain` before either"
        );
    }
    match engine.pace() {
        Pace::Fixed(_) => {}
        Pace::Calendar(_) => info!("pace: {}", engine.pace()),
        Pace::Auto(ladder) => warn!(
            "with --pace auto, the server learns of the load: at most {} bits a day ({ladder})",
            ladder.bits_per_day().ceil()
        ),
    }
    if let Some(disk) = engine.vitals().disk {
        (site.disk_size, site.mirror) = (Some(disk.size), Some(disk.is_mirror));
    }
    cost::report(&mut gateway, &engine, site, &prices);
    gateway.describe_store(source.name(), source.caveat(&args));
    if let Some(url) = gateway.s3_url() {
        info!("S3 API on {url}");
    }
    info!("listening on {}", gateway.rest_url());

    tokio::spawn(reload_on(hangup, gateway.reloader()));
    let shutdown = CancellationToken::new();
    // Spawned, so that it runs on the client threads.
    let mut serving =
        tokio::spawn(gateway.serve(engine.clone(), shutdown.clone().cancelled_owned()));
    let outcome = async {
        tokio::select! {
            () = stop.next() => {}
            _ = &mut serving => bail!("the listeners have failed; start the gateway again"),
            () = stopped(&engine) => bail!("the engine has stopped, for the reason logged above"),
        }
        if in_memory {
            return Ok(());
        }
        info!("stopping; a second signal exits at once");
        let clean_stop = async {
            // The engine goes first: if it waited for the clients, the store would see how busy
            // they were. Meanwhile the listeners pass on what it still answers.
            let stopped = engine.stop().await;
            shutdown.cancel();
            (&mut serving).await?;
            stopped.context("the stop was not clean")
        };
        tokio::select! {
            result = clean_stop => result.inspect(|()| info!("stopped")),
            () = stop.next() => Err(Exit::Interrupted.error("the stop was cut short")),
        }
    }
    .await;
    if !serving.is_finished() {
        // Dropping the gateway writes out its access log.
        serving.abort();
        _ = serving.await;
    }
    outcome
}

/// The store to serve, with all that can be known of it without a request.
enum Source<'a> {
    Memory(Shape),
    Lasting {
        url: &'a StoreUrl,
        key: MasterKey,
        witness: Witness,
    },
}

impl<'a> Source<'a> {
    fn new(args: &'a Args) -> Result<Self> {
        if let (None | Some(StoreUrl::Memory), None) = (&args.store.store, &args.store.key_file) {
            let shape = cloak_planner::choose(&args.shape.wishes(), StoreKind::Memory)?;
            let estimate = Estimate::new(&shape, shape.spec().interval, StoreKind::Memory);
            return match cost::lack_of_memory(&estimate, &Site::new(StoreKind::Memory)) {
                Some(lack) => Err(Exit::Usage.error(format!("mem: {lack}; lower --capacity"))),
                None => Ok(Self::Memory(shape)),
            };
        }
        let (url, key_file) = args.store.lasting()?;
        ShapeArgs::refuse_changes()?;
        Ok(Self::Lasting {
            url,
            key: key_file::read(key_file)?,
            witness: args.witness.witness()?,
        })
    }

    fn name(&self) -> String {
        match self {
            Self::Memory(_) => StoreUrl::Memory.to_string(),
            Self::Lasting { url, .. } => url.to_string(),
        }
    }

    /// What of an acknowledged write can be lost, for the status.
    fn caveat(&self, args: &Args) -> Option<&'static str> {
        match self {
            Self::Memory(_) => Some("In memory: nothing is kept once this gateway stops."),
            Self::Lasting {
                url: StoreUrl::Node(_),
                ..
            } => Some("In a storage node's memory: nothing is kept once it stops."),
            _ if args.ack() == Ack::Memory => {
                Some("Writes are acknowledged from memory, so a crash loses the last ones.")
            }
            _ if args.acks_from_disk() => {
                Some("Writes are acknowledged from the gateway's disk, and reach the bucket later.")
            }
            _ => None,
        }
    }

    async fn start(&self, args: &Args, options: Options) -> Result<(Engine, Site)> {
        match self {
            Self::Memory(shape) => {
                let store = Arc::new(MemStore::new());
                let key = MasterKey::from_bytes(*key_file::random_key());
                cloak_engine::init(&*store, &key, shape).await?;
                let settings = args.engine_settings(Witness::None, &options);
                let engine = Engine::start_with(store, &key, settings, options).await?;
                // Connections wait in the listener's queue meanwhile, and so never see a 503.
                engine.ready().await;
                Ok((engine, Site::new(StoreKind::Memory)))
            }
            Self::Lasting { url, key, witness } => {
                let backend = url.connect(args.s3_options()).await?;
                let site = args.prices.site(Some(url), Some(&backend))?;
                let settings = args.engine_settings(witness.clone(), &options);
                Engine::start_with(backend.store(), key, settings, options)
                    .await
                    .with_context(|| format!("cannot serve {url}"))
                    .map(|engine| (engine, site))
            }
        }
    }
}

async fn reload_on(mut hangup: Signal, reloader: Reloader) {
    while hangup.recv().await.is_some() {
        let reloader = reloader.clone();
        // A file on a hung mount must not take a thread from the clients.
        _ = tokio::task::spawn_blocking(move || match reloader.reload() {
            Ok(()) => info!("reloaded the tokens, TLS files and access log"),
            Err(error) => error!("the reload failed for a file, whose old contents stay: {error}"),
        })
        .await;
    }
}

/// Resolves if the engine ends by itself. The process must then exit, to be started again.
async fn stopped(engine: &Engine) {
    while !matches!(engine.health(), Health::Stopped) {
        tokio::time::sleep(Duration::from_millis(500)).await;
    }
}
