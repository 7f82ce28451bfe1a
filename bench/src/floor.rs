//! What a tick and a round trip cost at the very least, on this machine and this store.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use aws_lc_rs::aead::{AES_128_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use aws_lc_rs::error::Unspecified;
use cloak_engine::Shape;
use cloak_storage::Store;
use rustix::time::{ClockId, clock_gettime};

use crate::baseline::{fetch, object_name, remove, save};
use crate::client::Latencies;

const ROUNDS: u32 = 50;

/// CPU time for one batch.
pub(crate) struct Floor {
    /// Sealing and opening every slot in place, with aws-lc's AES-128-GCM.
    pub cipher: Duration,
    /// Sending the slots over loopback TCP and back, counting both ends.
    pub loopback: Duration,
}

impl Floor {
    pub(crate) fn measure(shape: &Shape) -> Result<Self> {
        let (batch, block) = (shape.batch() as usize, shape.spec().block_size as usize);
        let cipher = cipher_time(batch, block).map_err(|_| anyhow!("AES-GCM failed"))?;
        let loopback = loopback_time(batch * shape.slot_bytes()).context("cannot use loopback")?;
        Ok(Self {
            cipher: cipher / ROUNDS,
            loopback: loopback / ROUNDS,
        })
    }
}

fn thread_time() -> Duration {
    let time = clock_gettime(ClockId::ThreadCPUTime);
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

fn cipher_time(batch: usize, block: usize) -> Result<Duration, Unspecified> {
    // Nothing secret is sealed here, so a fixed key and nonce do.
    let key = LessSafeKey::new(UnboundKey::new(&AES_128_GCM, &[7; 16])?);
    let nonce = || Nonce::assume_unique_for_key([0; 12]);
    let slot_bytes = block + AES_128_GCM.tag_len();
    let mut piece = vec![1; batch * slot_bytes];
    let start = thread_time();
    for _ in 0..ROUNDS {
        for slot in piece.chunks_mut(slot_bytes) {
            let (text, room) = slot.split_at_mut(block);
            let tag = key.seal_in_place_separate_tag(nonce(), Aad::empty(), text)?;
            room.copy_from_slice(tag.as_ref());
        }
        for slot in piece.chunks_mut(slot_bytes) {
            key.open_in_place(nonce(), Aad::empty(), slot)?;
        }
    }
    Ok(thread_time() - start)
}

fn loopback_time(bytes: usize) -> std::io::Result<Duration> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
    let near = TcpStream::connect(listener.local_addr()?)?;
    let (far, _) = listener.accept()?;
    let shuttle = move |mut socket: TcpStream, sends_first: bool| -> std::io::Result<Duration> {
        socket.set_nodelay(true)?;
        let mut piece = vec![1; bytes];
        let start = thread_time();
        for turn in 0..2 * ROUNDS {
            match (turn % 2 == 0) == sends_first {
                true => socket.write_all(&piece)?,
                false => socket.read_exact(&mut piece)?,
            }
        }
        Ok(thread_time() - start)
    };
    let echo = std::thread::spawn(move || shuttle(far, false));
    Ok(shuttle(near, true)? + echo.join().expect("the echo does not panic")?)
}

/// The median time, in milliseconds, to read one object of a slot's size from an idle store.
pub(crate) async fn round_trip_ms(store: &dyn Store, shape: &Shape) -> Result<f64> {
    let name = object_name("round-trip")?;
    save(store, name, vec![0; shape.slot_bytes()].into()).await?;
    let mut times = Latencies::default();
    for _ in 0..ROUNDS {
        let start = Instant::now();
        fetch(store, name).await?;
        times.record(start.elapsed());
    }
    remove(store, name).await?;
    times.quantile_ms(0.5).context("no round trip was made")
}
