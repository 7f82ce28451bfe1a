//! The simulated storage server, and the checks that it can make from its own side, with no key.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bytes::Bytes;
use cloak_protocol::{Address, Shape};
use cloak_storage::{ObjectName, Read};

/// How often each thing happened.
#[derive(Clone, Default, PartialEq, Eq)]
pub(super) struct Tally(BTreeMap<&'static str, u64>);

impl Tally {
    pub(super) fn note(&mut self, what: &'static str) {
        *self.0.entry(what).or_default() += 1;
    }

    pub(super) fn count(&self, what: &str) -> u64 {
        self.0.get(what).copied().unwrap_or(0)
    }

    pub(super) fn add(&mut self, other: &Self) {
        other
            .0
            .iter()
            .for_each(|(what, count)| *self.0.entry(what).or_default() += count);
    }
}

impl std::fmt::Debug for Tally {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.fmt(f)
    }
}

/// One call: when it left, its operation, its items and its bytes.
pub(super) type Call = (Duration, &'static str, usize, u64);

pub(super) struct Server {
    shape: Shape,
    pub(super) objects: BTreeMap<ObjectName, Bytes>,
    /// The newest record that has landed.
    pub(super) head: u64,
    /// The slots of each set that have ever been asked for.
    asked: BTreeMap<u64, BTreeSet<(ObjectName, u64)>>,
    pub(super) view: Vec<Call>,
    pub(super) tally: Tally,
    pub(super) violation: Option<String>,
}

impl Server {
    pub(super) fn new(shape: Shape) -> Self {
        let (objects, asked, view, tally) = Default::default();
        Self {
            shape,
            objects,
            head: 0,
            asked,
            view,
            tally,
            violation: None,
        }
    }

    pub(super) fn require(&mut self, holds: bool, violation: impl FnOnce() -> String) {
        if !holds {
            self.violation.get_or_insert_with(violation);
        }
    }

    /// A second plan for a tick, or a read ahead of its record, takes a set past its budgets.
    pub(super) fn see_read(&mut self, read: &Read) {
        let Some(Address::Data(tick, _)) = Address::parse(read.name.as_str()) else {
            return;
        };
        let (range, slot) = (
            read.range.clone().unwrap_or_default(),
            self.shape.slot_bytes() as u64,
        );
        let is_slot = range.start.is_multiple_of(slot) && range.end - range.start == slot;
        self.require(is_slot, || format!("a read of {range:?} is not one slot"));
        let set = tick / u64::from(self.shape.spec().span) - 1;
        let asked = self.asked.entry(set).or_default();
        asked.insert((read.name, range.start));
        let is_within = asked.len() as u64 <= self.budget_until(set, self.head);
        self.require(is_within, || {
            format!("set {set} was read beyond its logged budget")
        });
    }

    pub(super) fn store(&mut self, name: ObjectName, bytes: Bytes) {
        let (shape, len) = (&self.shape, bytes.len());
        let slots = [
            shape.spec().slots_per_object,
            shape.batch() % shape.spec().slots_per_object,
        ];
        let is_regular = match Address::parse(name.as_str()) {
            Some(Address::Record(tick)) => {
                self.head = self.head.max(tick);
                len == shape.record_bytes()
            }
            Some(Address::Data(..)) => slots
                .iter()
                .any(|&n| n as usize * shape.slot_bytes() == len),
            _ => true,
        };
        self.require(is_regular, || format!("{name} has the odd size {len}"));
        let earlier = self.objects.insert(name, bytes.clone());
        self.require(earlier.is_none_or(|earlier| earlier == bytes), || {
            format!("{name} was changed")
        });
    }

    /// After a sweep and a clean stop: every budget was drawn, and nothing is left over.
    pub(super) fn check_at_rest(&mut self) {
        let (shape, head) = (self.shape.clone(), self.head);
        for set in 0..head / u64::from(shape.spec().span) {
            let asked = self.asked.get(&set).map_or(0, BTreeSet::len) as u64;
            self.require(asked == self.budget_until(set, head - 1), || {
                format!("set {set} was underdrawn")
            });
        }
        let mut per_tick = BTreeMap::<u64, u32>::new();
        let addresses = self
            .objects
            .keys()
            .filter_map(|name| Address::parse(name.as_str()));
        let oldest_piece =
            head.saturating_sub(shape.cycle_ticks() + 2 * u64::from(shape.spec().depth));
        let leftover = addresses.into_iter().find(|address| match *address {
            Address::Header => false,
            Address::Record(tick) => tick + shape.retained_records() < head,
            Address::Data(tick, _) => {
                let objects = per_tick.entry(tick).or_default();
                *objects += 1;
                tick < oldest_piece || *objects > shape.objects_per_piece()
            }
        });
        self.require(leftover.is_none(), || {
            format!("the bucket has grown: {leftover:?} at {head}")
        });
    }

    /// Worked out here from the design, apart from the protocol's own timetable.
    fn budget_until(&self, set: u64, tick: u64) -> u64 {
        let spec = self.shape.spec();
        let span = u64::from(spec.span);
        let ticks = (tick + 1).saturating_sub((set + 2) * span - 1 + u64::from(spec.depth));
        let drawn = |(&budget, age): (&u32, u64)| {
            u64::from(budget) * ticks.saturating_sub(age * span).min(span)
        };
        spec.budgets.iter().zip(0..).map(drawn).sum()
    }
}
