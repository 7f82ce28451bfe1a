//! The real scheduler, run without I/O or a clock on tiny blocks, with clients that never rest.

use std::{
    collections::BTreeMap,
    ops::Range,
    time::{Duration, SystemTime},
};

use bytes::{Bytes, BytesMut};
use cloak_protocol::{
    Address, Condition, Error, Finish, Header, Limits, Machine, Mark, Metadata, Record, Replay,
    Shape, ShapeSpec,
};
use rand::{SeedableRng, seq::SliceRandom};
use rand_chacha::ChaCha20Rng;

use super::workload::Workload;
use crate::{Access, Op, PlanError};

const BUCKET: &str = "default";
const BLOCK: [u8; 16] = [0; 16];
/// More than the catalog entry of any key here.
const ENTRY_BYTES: u32 = 80;
/// Clients keep this many batches of blocks waiting, as in the paper's runs.
const QUEUE_BATCHES: u64 = 2;

/// Replays one workload against a shape whose budgets vary.
pub(super) struct DryRun<'a> {
    spec: ShapeSpec,
    workload: &'a Workload<'a>,
    cache_blocks: usize,
    on_replay: &'a (dyn Fn() + Sync),
}

impl<'a> DryRun<'a> {
    pub(super) fn new(
        shape: &Shape,
        workload: &'a Workload<'a>,
        cache_bytes: u64,
        on_replay: &'a (dyn Fn() + Sync),
    ) -> Result<Self, PlanError> {
        let real = shape.spec();
        // Which slots are drawn depends on none of the sizes that are changed here.
        let spec = ShapeSpec {
            block_size: BLOCK.len() as u32,
            slots_per_object: shape.batch(),
            catalog_area: real
                .catalog_area
                .min(1024 + 2 * ENTRY_BYTES * shape.batch()),
            catalog_capacity: (workload.blocks.len() as u64 + 4 * u64::from(shape.batch()) + 16)
                * u64::from(ENTRY_BYTES),
            ..real.clone()
        };
        Shape::new(spec.clone())?;
        let cache_blocks = (cache_bytes / u64::from(real.block_size)).min(real.capacity * 8);
        Ok(Self {
            spec,
            workload,
            cache_blocks: cache_blocks as usize,
            on_replay,
        })
    }

    /// The slots read while the first half is served, unless that takes more than `most`.
    pub(super) fn gets_for_first_half(&self, budgets: &[u32], most: u64) -> Option<u64> {
        let gets = self.full_store(budgets).and_then(|mut store| {
            store.serve(&self.workload.accesses[..self.workload.half()], most)
        });
        (self.on_replay)();
        gets
    }

    /// The slots read while the second half is served, straight after the first.
    pub(super) fn gets_for_second_half(&self, budgets: &[u32]) -> u64 {
        let (first, second) = self.workload.accesses.split_at(self.workload.half());
        let mut store = self
            .full_store(budgets)
            .expect("these budgets have been tried");
        store.serve(first, u64::MAX);
        let gets = store.serve(second, u64::MAX).expect("there is no limit");
        (self.on_replay)();
        gets
    }

    /// A store that holds every key, in no order, is filled up with other blocks, and is past
    /// its virtual sets. `None` if the budgets make no shape.
    fn full_store(&self, budgets: &[u32]) -> Option<Store<'a>> {
        let shape = Shape::new(ShapeSpec {
            budgets: budgets.to_vec(),
            ..self.spec.clone()
        })
        .ok()?;
        let blocks = &self.workload.blocks;
        let mut store = Store::new(&shape, blocks, self.cache_blocks);
        let mut keys: Vec<u32> = (0..blocks.len() as u32).collect();
        keys.shuffle(&mut ChaCha20Rng::seed_from_u64(0));
        let loads: Vec<_> = keys
            .into_iter()
            .map(|key| Access {
                op: Op::Put,
                key,
                size: None,
            })
            .collect();
        let spare = self.spec.capacity - blocks.iter().copied().map(u64::from).sum::<u64>();
        store
            .put("filler", spare as u32)
            .expect("an empty store has room");
        store.serve(&loads, u64::MAX);
        while store.waiting > 0 || store.ticks < shape.warm_up_ticks() {
            store.tick();
        }
        Some(store)
    }
}

/// A machine and its server. A ticket is the number of blocks that its request waits for.
struct Store<'a> {
    machine: Machine<u64>,
    objects: BTreeMap<Address, Bytes>,
    blocks: &'a [u32],
    ticks: u64,
    waiting: u64,
}

impl<'a> Store<'a> {
    fn new(shape: &Shape, blocks: &'a [u32], cache_blocks: usize) -> Self {
        let mut rng = ChaCha20Rng::seed_from_u64(1);
        let header = Header::generate(shape.clone(), &mut rng);
        let first = header.first_record(SystemTime::UNIX_EPOCH, &mut rng).seal();
        let limits = Limits {
            cache_blocks,
            upload_window: usize::MAX,
            upload_pool: usize::MAX,
            early_acks: 0,
            readers_per_set: usize::MAX,
            idle_ticks: u64::MAX,
        };
        let recovered = Record::open(&header, 0, first.bytes.into(), true).and_then(|record| {
            let mut replay = Replay::new(header, 0);
            replay.push(record)?;
            replay.finish(limits, rng)
        });
        let machine = recovered.expect("record 0 was just sealed").machine;
        Self {
            machine,
            objects: BTreeMap::new(),
            blocks,
            ticks: 0,
            waiting: 0,
        }
    }

    /// Submits `accesses` in order as the queue has room, and gives the slots read meanwhile.
    fn serve(&mut self, accesses: &[Access], most_gets: u64) -> Option<u64> {
        let (batch, start) = (u64::from(self.machine.shape().batch()), self.ticks);
        for access in accesses {
            while self.waiting >= QUEUE_BATCHES * batch || !self.submit(access) {
                self.tick();
                if (self.ticks - start) * batch > most_gets {
                    return None;
                }
            }
        }
        Some((self.ticks - start).max(1) * batch)
    }

    /// Whether the request was taken. If not, the store has room for it after some ticks.
    fn submit(&mut self, access: &Access) -> bool {
        let (key, blocks) = (access.key.to_string(), self.blocks[access.key as usize]);
        let outcome = match access.op {
            Op::Get => self.get(&key, blocks),
            Op::Put => self.put(&key, blocks),
            Op::Delete => self.delete(&key),
        };
        // With nothing under way a refusal is final, as for a missing key, and is the answer.
        outcome.is_ok() || matches!(outcome, Err(Error::NoSuchKey)) || self.waiting == 0
    }

    fn get(&mut self, key: &str, blocks: u32) -> Result<(), Error> {
        let reader = self.machine.open(BUCKET, key)?.reader;
        for index in 0..blocks {
            let at_once = self.machine.fetch(reader, 0, index, || 1)?;
            self.waiting += u64::from(at_once.is_none());
        }
        self.machine.close(reader);
        Ok(())
    }

    fn put(&mut self, key: &str, blocks: u32) -> Result<(), Error> {
        let Some(all_but_last) = blocks.checked_sub(1) else {
            return Ok(());
        };
        let (block, blocks) = (Bytes::from_static(&BLOCK), u64::from(blocks));
        let upload = self
            .machine
            .begin_upload(BUCKET, key, Some(blocks * BLOCK.len() as u64))?;
        for _ in 0..all_but_last {
            self.machine.push_block(upload, block.clone(), || 0)?;
        }
        let finish = Finish {
            last: block,
            md5: [0; 16],
            now: SystemTime::UNIX_EPOCH,
            metadata: &Metadata::new(),
            condition: Condition::default(),
        };
        self.machine.finish_upload(upload, finish, blocks)?;
        self.waiting += blocks;
        Ok(())
    }

    fn delete(&mut self, key: &str) -> Result<(), Error> {
        self.machine.delete(BUCKET, key, Condition::default(), 1)?;
        self.waiting += 1;
        Ok(())
    }

    /// One whole tick. Nothing ever reads the records, so they are not sealed.
    fn tick(&mut self) {
        let batch = self.machine.plan(Duration::ZERO, Mark::Serving);
        self.machine.logged([0; 32]);
        let reads = batch.draws.locate();
        let open = |(index, (address, range)): (usize, (Address, Range<u64>))| {
            let sealed = &self.objects[&address][range.start as usize..range.end as usize];
            reads
                .open(index, BytesMut::from(sealed))
                .expect("the slot is as it was sealed")
        };
        self.machine
            .arrived(&reads, reads.targets().enumerate().map(open).collect());
        if let Some(piece) = self.machine.piece(batch.tick) {
            self.objects.extend(piece.seal());
        }
        for address in batch.due.locate() {
            self.objects.remove(&address);
        }
        self.ticks = batch.tick;
        self.waiting -= self
            .machine
            .replies()
            .iter()
            .map(|(blocks, _)| blocks)
            .sum::<u64>();
    }
}
