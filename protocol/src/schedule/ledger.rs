//! Which objects are on the server: where a plan's slots lie, what is due for deletion, and what
//! is an orphan. All of it follows from the log alone.

use std::ops::Range;
use std::sync::Arc;

use bytes::{Bytes, BytesMut};
use rand::{CryptoRng, RngExt};

use super::window::Window;
use crate::format::piece::Piece;
use crate::{Address, Damage, Shape, meter};

/// The recent pieces and plans, as of one logged tick. A clone is a snapshot that stays safe to
/// delete by, however far the log moves on.
#[derive(Clone)]
pub struct Ledger {
    shape: Shape,
    /// The last tick whose plan was added.
    tick: u64,
    /// Pieces of consecutive ticks.
    pieces: Window<Arc<Piece>>,
    /// The plans of the last ticks, up to `tick`.
    plans: Window<Arc<[u32]>>,
    /// What the records from this one on need is no orphan.
    kept_from: u64,
}

impl Ledger {
    /// An empty ledger whose first plan will be that of the tick after `tick`.
    pub(crate) fn new(shape: Shape, tick: u64) -> Self {
        Self {
            shape,
            tick,
            pieces: Window::new(),
            plans: Window::new(),
            kept_from: u64::MAX,
        }
    }

    /// The same ledger, for a bucket that is to stay whole as of record `kept_from` too.
    #[doc(hidden)]
    pub fn keeping(self, kept_from: u64) -> Self {
        Self { kept_from, ..self }
    }

    /// Takes a shape that has grown from the last one.
    pub(crate) fn grow(&mut self, shape: Shape) {
        self.shape = shape;
    }

    pub(crate) fn add_piece(&mut self, piece: Arc<Piece>) {
        assert!(
            self.pieces
                .last()
                .is_none_or(|last| last.tick + 1 == piece.tick)
        );
        self.pieces.push(piece);
    }

    pub(crate) fn add_plan(&mut self, plan: &[u32]) {
        self.tick += 1;
        self.plans.push(plan.into());
        // The deletes of the last `depth` ticks may be under way, or be repeated by a recovery.
        let depth = self.shape.depth();
        if self.plans.len() as u64 > self.shape.commit_lag() + depth {
            self.plans.advance();
        }
        let oldest = self.pieces.get(0);
        if oldest.is_some_and(|piece| self.shape.piece_expiry(piece.tick) + depth < self.tick) {
            self.pieces.advance();
        }
    }

    pub(crate) fn piece(&self, tick: u64) -> Option<&Arc<Piece>> {
        self.pieces
            .get(tick.checked_sub(self.pieces.get(0)?.tick)? as usize)
    }

    /// The slots that the plan of a recent `tick` draws.
    pub(crate) fn draws(&self, tick: u64) -> Draws {
        let index = self.plans.len() - 1 - (self.tick - tick) as usize;
        let plan = self.plans.get(index).expect("a recent plan is kept");
        meter::count(plan.len());
        let mut positions = plan.iter().copied().zip(0..);
        let (mut pieces, mut slots) = (Vec::<u64>::new(), Vec::with_capacity(plan.len()));
        let mut of_set = Vec::new();
        for (set, budget) in self.shape.draws(tick) {
            of_set.extend(positions.by_ref().take(budget).filter(|_| set >= 0));
            if self.shape.span() > 1 {
                of_set.sort_unstable();
            }
            for (position, order) in of_set.drain(..) {
                let (uploaded, slot) = self.shape.locate(set, position);
                if pieces.last() != Some(&uploaded) {
                    pieces.push(uploaded);
                }
                slots.push(DrawnSlot {
                    piece: pieces.len() as u32 - 1,
                    slot,
                    order,
                });
            }
        }
        let pieces = pieces
            .iter()
            .map(|&tick| self.piece(tick).expect("a drawn piece is kept"));
        let pieces = pieces.cloned().collect();
        Draws {
            shape: self.shape.at(tick).clone(),
            tick,
            pieces,
            slots,
        }
    }

    /// What to delete at a recent `tick`.
    pub(crate) fn due(&self, tick: u64) -> Due {
        let shape = &self.shape;
        let record = Some(shape.oldest_record(tick - 1));
        let record = record.filter(|&oldest| oldest < shape.oldest_record(tick));
        let data = if shape.spec().slots_per_object == 1 {
            let drawn = tick
                .checked_sub(shape.commit_lag())
                .filter(|&drawn| drawn > 0);
            drawn.map(|drawn| DueData::Drawn(self.draws(drawn)))
        } else {
            let piece = shape.expiring_at(tick).and_then(|tick| self.piece(tick));
            piece.map(|piece| DueData::Piece(piece.clone()))
        };
        Due { record, data }
    }

    /// Whether no gateway can ever need the object at `address`, and none is about to delete it.
    /// Objects of ticks that the log has not settled are never orphans: a record may yet name them.
    pub fn is_orphan(&self, address: Address) -> bool {
        let shape = &self.shape;
        let is_past = |tick: u64| tick + shape.depth() <= self.tick;
        match address {
            Address::Header => false,
            Address::Record(tick) => {
                let settled = self.tick.saturating_sub(shape.depth());
                tick < shape.oldest_record(settled.min(self.kept_from))
            }
            Address::Data(tick, _) if is_past(shape.piece_expiry(tick)) => {
                shape.piece_expiry(tick) <= self.kept_from
            }
            Address::Data(tick, name) => {
                let is_named = |piece: &Arc<Piece>| piece.object_named(name).is_some();
                is_past(tick) && !self.piece(tick).is_some_and(is_named)
            }
        }
    }
}

#[derive(Clone, Copy)]
struct DrawnSlot {
    piece: u32,
    slot: u32,
    /// Its index in the plan.
    order: u32,
}

/// The slots that one tick reads. Real, dummy and free ones cannot be told apart here.
pub struct Draws {
    shape: Shape,
    tick: u64,
    /// Oldest first, each once.
    pieces: Vec<Arc<Piece>>,
    /// In the order of their pieces.
    slots: Vec<DrawnSlot>,
}

impl Draws {
    /// Works out the addresses and sorts by them, which needs no access to the machine.
    pub fn locate(self) -> Reads {
        let mut slots = Vec::with_capacity(self.slots.len());
        for run in self.slots.chunk_by(|left, right| left.piece == right.piece) {
            let (piece, start) = (&self.pieces[run[0].piece as usize], slots.len());
            let per_object = piece.shape.spec().slots_per_object;
            let names = piece.names(run.iter().map(|drawn| drawn.slot / per_object));
            slots.extend(names.zip(run).map(|(name, &drawn)| SlotRead {
                tick: piece.tick,
                name,
                drawn,
            }));
            let order = |read: &SlotRead| (u128::from_be_bytes(read.name), read.drawn.slot);
            slots[start..].sort_unstable_by_key(order);
        }
        Reads {
            shape: self.shape,
            tick: self.tick,
            pieces: self.pieces,
            slots,
        }
    }
}

struct SlotRead {
    tick: u64,
    name: [u8; 16],
    drawn: DrawnSlot,
}

impl SlotRead {
    fn address(&self) -> Address {
        Address::Data(self.tick, self.name)
    }
}

/// The reads of one tick, in address order.
pub struct Reads {
    shape: Shape,
    tick: u64,
    pieces: Vec<Arc<Piece>>,
    slots: Vec<SlotRead>,
}

/// A slot that has been verified.
pub struct OpenedSlot {
    /// Its index in the plan.
    pub(crate) order: u32,
    pub(crate) block: Bytes,
}

impl Reads {
    /// The tick whose plan this is.
    pub fn tick(&self) -> u64 {
        self.tick
    }

    /// The object and the range of each read.
    pub fn targets(&self) -> impl ExactSizeIterator<Item = (Address, Range<u64>)> {
        let slot_bytes = self.shape.slot_bytes() as u64;
        self.slots.iter().map(move |read| {
            let piece = &self.pieces[read.drawn.piece as usize];
            let per_object = piece.shape.spec().slots_per_object;
            let start = u64::from(read.drawn.slot % per_object) * slot_bytes;
            (read.address(), start..start + slot_bytes)
        })
    }

    /// The object of the `index`-th read.
    pub fn address(&self, index: usize) -> Address {
        self.slots[index].address()
    }

    /// Verifies the reply to the `index`-th read.
    pub fn open(&self, index: usize, sealed: BytesMut) -> Result<OpenedSlot, Damage> {
        let (address, drawn) = (self.address(index), self.slots[index].drawn);
        let block = self.pieces[drawn.piece as usize].open(drawn.slot, address, sealed)?;
        Ok(OpenedSlot {
            order: drawn.order,
            block,
        })
    }

    /// Keeps only `count` reads in a row, from a random one on, for a gateway that has the blocks.
    #[doc(hidden)]
    pub fn keep(&mut self, count: usize, rng: &mut impl CryptoRng) {
        let skipped = self.slots.len().saturating_sub(count);
        self.slots.drain(..rng.random_range(0..=skipped));
        self.slots.truncate(count);
    }

    /// The blocks of all its slots by their index in the plan. A slot that was not read has none.
    #[doc(hidden)]
    pub fn in_plan_order(&self, slots: Vec<OpenedSlot>) -> Vec<Option<Bytes>> {
        assert_eq!(slots.len(), self.slots.len(), "a batch arrives whole");
        let mut blocks = vec![None; self.shape.batch() as usize];
        for OpenedSlot { order, block } in slots {
            blocks[order as usize] = Some(block);
        }
        blocks
    }
}

/// The objects that one tick deletes.
pub struct Due {
    record: Option<u64>,
    data: Option<DueData>,
}

enum DueData {
    Drawn(Draws),
    Piece(Arc<Piece>),
}

impl Due {
    /// Their addresses, in order, which needs no access to the machine.
    pub fn locate(self) -> Vec<Address> {
        let mut addresses: Vec<_> = match self.data {
            Some(DueData::Drawn(draws)) => draws.locate().targets().map(|(at, _)| at).collect(),
            Some(DueData::Piece(piece)) => {
                let objects = piece.objects();
                objects.into_iter().map(|(at, _)| at).collect()
            }
            None => Vec::new(),
        };
        addresses.extend(self.record.map(Address::Record));
        addresses
    }
}
