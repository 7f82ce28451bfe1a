//! Drives a machine against a map of objects, one step of the pipeline at a time.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, UNIX_EPOCH};

use bytes::{Bytes, BytesMut};
use cloak_protocol::{
    Address, Header, Limits, Machine, Mark, Reads, Record, RecordHash, Replay, Shape, ShapeSpec,
    budgets,
};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha20Rng;

pub(crate) const BLOCK: usize = 16;
pub(crate) const CAPACITY: u64 = 48;

/// Span, depth, write area and packing each take their least value in a third of the shapes.
pub(crate) fn random_shape(rng: &mut ChaCha20Rng) -> Shape {
    let span = rng.random_range(1..=3);
    let batch = budgets::least_batch(CAPACITY, span) + rng.random_range(0..12);
    Shape::new(ShapeSpec {
        capacity: CAPACITY,
        block_size: BLOCK as u32,
        budgets: budgets::for_batch(CAPACITY, span, batch).unwrap(),
        span,
        depth: rng.random_range(1..=3),
        write_area: [0, 1, batch][rng.random_range(0..3)],
        catalog_area: 1024,
        catalog_capacity: rng.random_range(1024..4096),
        slots_per_object: [1, 4, batch][rng.random_range(0..3)],
        interval: Duration::from_millis(10),
    })
    .unwrap()
}

/// A tick whose record is acknowledged and whose reads are not back.
struct Stage {
    reads: Reads,
    due: Vec<Address>,
}

pub(crate) struct Rig {
    pub(crate) machine: Machine<usize>,
    pub(crate) objects: BTreeMap<Address, Bytes>,
    header: Header,
    limits: Limits,
    rng: ChaCha20Rng,
    head: u64,
    /// A record that has landed, and whose reply has not come.
    appended: Option<(RecordHash, Stage)>,
    stages: VecDeque<Stage>,
}

impl Rig {
    pub(crate) fn new(shape: Shape, limits: Limits, mut rng: ChaCha20Rng) -> Self {
        let header = Header::generate(shape, &mut rng);
        let first = header.first_record(UNIX_EPOCH, &mut rng).seal().bytes;
        let mut objects = BTreeMap::from([(Address::Record(0), first)]);
        let machine = recover(&header, &mut objects, 0, limits, &mut rng);
        Self {
            machine,
            objects,
            header,
            limits,
            rng,
            head: 0,
            appended: None,
            stages: VecDeque::new(),
        }
    }

    /// Takes one of the steps that the pipeline allows now.
    pub(crate) fn step(&mut self) {
        let is_full = self.stages.len() as u32 >= self.header.shape().spec().depth;
        if !self.stages.is_empty() && (is_full || self.rng.random_bool(0.3)) {
            let Stage { reads, due } = self.stages.pop_front().unwrap();
            read(&mut self.machine, &self.objects, &reads);
            upload(&mut self.machine, &mut self.objects, reads.tick());
            for address in due {
                assert!(
                    self.objects.remove(&address).is_some(),
                    "{address} is deleted twice"
                );
            }
        } else if !self.acknowledge() {
            let batch = self.machine.plan(Duration::ZERO, Mark::Serving);
            let record = batch.record.seal();
            assert_eq!(record.bytes.len(), self.header.shape().record_bytes());
            self.head = batch.tick;
            self.objects
                .insert(Address::Record(batch.tick), record.bytes);
            let stage = Stage {
                reads: batch.draws.locate(),
                due: batch.due.locate(),
            };
            self.appended = Some((record.hash, stage));
        }
    }

    /// Delivers the reply to an append, if one is due.
    pub(crate) fn acknowledge(&mut self) -> bool {
        let Some((hash, stage)) = self.appended.take() else {
            return false;
        };
        self.machine.logged(hash);
        self.stages.push_back(stage);
        true
    }

    /// Forgets all but the objects, recovers, and sweeps.
    pub(crate) fn crash(&mut self) {
        (self.appended, self.stages) = (None, VecDeque::new());
        self.machine = recover(
            &self.header,
            &mut self.objects,
            self.head,
            self.limits,
            &mut self.rng,
        );
        let ledger = self.machine.ledger();
        self.objects
            .retain(|&address, _| !ledger.is_orphan(address));
    }
}

fn recover(
    header: &Header,
    objects: &mut BTreeMap<Address, Bytes>,
    head: u64,
    limits: Limits,
    rng: &mut ChaCha20Rng,
) -> Machine<usize> {
    let mut replay = Replay::new(header.clone(), head);
    for tick in replay.ticks() {
        let (bytes, whole) = (
            &objects[&Address::Record(tick)],
            tick >= replay.first_whole(),
        );
        let len = if whole {
            bytes.len()
        } else {
            header.shape().record_front_bytes()
        };
        let record = Record::open(header, tick, BytesMut::from(&bytes[..len]), whole).unwrap();
        replay.push(record).unwrap();
    }
    let recovered = replay.finish(limits, ChaCha20Rng::from_rng(rng)).unwrap();
    let mut machine = recovered.machine;
    for draws in recovered.draws {
        read(&mut machine, objects, &draws.locate());
    }
    for tick in recovered.pieces {
        upload(&mut machine, objects, tick);
    }
    for address in recovered.due.into_iter().flat_map(|due| due.locate()) {
        objects.remove(&address);
    }
    machine
}

fn read(machine: &mut Machine<usize>, objects: &BTreeMap<Address, Bytes>, reads: &Reads) {
    let slots = reads
        .targets()
        .enumerate()
        .map(|(index, (address, range))| {
            let sealed = &objects[&address][range.start as usize..range.end as usize];
            reads.open(index, sealed.into()).unwrap()
        });
    machine.arrived(reads, slots.collect());
}

fn upload(machine: &mut Machine<usize>, objects: &mut BTreeMap<Address, Bytes>, tick: u64) {
    for (address, bytes) in machine
        .piece(tick)
        .into_iter()
        .flat_map(|piece| piece.seal())
    {
        let earlier = objects.insert(address, bytes.clone());
        assert!(
            earlier.is_none_or(|earlier| earlier == bytes),
            "one key sealed two things"
        );
    }
}
