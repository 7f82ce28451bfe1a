//! The schedule's state, and the steps of one tick.

use std::collections::VecDeque;
use std::sync::Arc;

use rand::{CryptoRng, RngExt};

use super::drafts::{PieceCells, Plan};
use super::ledger::Ledger;
use super::mail::{Arrivals, Orders, Outcome, Write};
use super::positions::{Block, Positions};
use super::resident_set::Resident;
use super::sets::Sets;
use crate::format::block_name::BlockName;
use crate::format::keys::{Purpose, Salt};
use crate::format::piece::Piece;
use crate::format::record::{self, NamedPiece};
use crate::format::timetable::SetNumber;
use crate::{Header, RecordHash, Shape, ShapeError, ShapeSpec};

/// Which slots each tick reads and writes. It knows blocks by number and their bytes as cells `C`.
///
/// For each tick, in order of ticks within each step, its owner
/// 1. calls [`plan`](Self::plan), and appends the record;
/// 2. once that is acknowledged, and before the next `plan`, calls [`logged`](Self::logged);
/// 3. reads the slots, and calls [`arrived`](Self::arrived);
/// 4. calls [`piece`](Self::piece) and uploads it, before the `plan` that comes `depth` ticks later.
///
/// Each step takes O(B) time. Each generator should be freshly seeded: a virtual machine that is
/// restored from a snapshot must not use a salt again.
pub struct Schedule<C> {
    pub(super) header: Header,
    /// The last tick that was planned.
    pub(super) tick: u64,
    /// The last record that was acknowledged.
    pub(super) head: RecordHash,
    /// The record from which this schedule was rebuilt.
    pub(super) origin: (u64, RecordHash),
    pub(super) map: Positions,
    pub(super) sets: Sets<C>,
    pub(super) ledger: Ledger,
    /// Pieces that have left and that no record has named yet, oldest first.
    pub(super) unnamed: VecDeque<NamedPiece>,
    /// The last few records whose catalog area was empty.
    pub(super) blank_areas: VecDeque<u64>,
}

impl<C: Clone> Schedule<C> {
    /// The store's shape.
    pub fn shape(&self) -> &Shape {
        &self.header.shape
    }

    /// The store as the next record will tell of it.
    pub fn header(&self) -> &Header {
        &self.header
    }

    /// The last tick that was planned.
    pub fn tick(&self) -> u64 {
        self.tick
    }

    /// Has the next record announce a growth to `spec`.
    pub fn grow(&mut self, spec: ShapeSpec) -> Result<(), ShapeError> {
        let is_possible = self.header.format.require_v2("growing");
        is_possible.map_err(ShapeError::new)?;
        self.header.shape = self.shape().grow(spec, self.tick + 1)?;
        self.ledger.grow(self.shape().clone());
        Ok(())
    }

    /// Which objects are on the server, as of the last plan.
    pub fn ledger(&self) -> &Ledger {
        &self.ledger
    }

    /// The last record that was acknowledged, or from which this schedule was rebuilt.
    pub fn head(&self) -> RecordHash {
        self.head
    }

    /// The name of every block that has a slot.
    pub fn living(&self) -> impl Iterator<Item = BlockName> {
        self.map.names()
    }

    /// The most writes that the next plan can place.
    pub fn room(&self) -> usize {
        let (shape, open) = (self.shape().at(self.tick + 1), self.sets.resident.back());
        let open = open.filter(|set| set.number == shape.open_set(self.tick + 1));
        (open.map_or(0, |set| set.free_slots()) + shape.batch() as usize).min(shape.mail_limit())
    }

    /// Plans the next tick. Without orders it draws only dummies, which the server cannot tell.
    pub fn plan(
        &mut self,
        orders: Option<Orders<C>>,
        rng: &mut impl CryptoRng,
    ) -> (Plan<C>, Outcome) {
        self.tick += 1;
        let (tick, shape) = (self.tick, self.shape().clone());
        let piece = shape.named_at(tick).map(|_| {
            self.unnamed
                .pop_front()
                .expect("a piece is uploaded before the record that names it")
        });
        let (had_orders, orders) = (orders.is_some(), orders.unwrap_or_default());
        // Before the commit, since a block that is asked for while it is held is answered already.
        let freed = self.take_orders(&orders, rng);
        self.sets.commit(&shape, tick);
        let writes = (orders.writes.len(), orders.writes_first);
        let draw = self.sets.draw(&shape, tick, writes, &mut self.map, rng);
        self.ledger.add_plan(&draw.plan);
        let placed = self.place(orders.writes);
        let write_area = self.fill_write_area();

        let outcome = Outcome {
            shape: shape.at(tick).clone(),
            placed: had_orders.then_some(placed),
            open: shape.open_set(tick),
            committed: shape.newest_committed(tick),
            durable: shape.newest_committed(tick),
            logged: Vec::from_iter(write_area.iter().map(|it| (it.0.upload, it.2))),
            assured: self.assured(),
            real_reads: draw.wanted,
            freed,
        };
        let plan = Plan {
            header: self.header.clone(),
            tick,
            salt: rng.random(),
            previous: self.head,
            positions: draw.plan,
            piece,
            write_area,
            requests: Some((self.ledger.draws(tick), self.ledger.due(tick))),
        };
        (plan, outcome)
    }

    /// Whether the planned record may go without a catalog area, and if so, notes that it does.
    /// The log has a few records to spare beyond those that it takes to hold a full catalog.
    pub fn spare_catalog_area(&mut self) -> bool {
        let (retained, tick) = (self.shape().retained_records(), self.tick);
        self.blank_areas.retain(|blank| blank + retained > tick);
        let is_spare = self.blank_areas.len() < self.shape().spare_records();
        self.blank_areas.extend(is_spare.then_some(tick));
        is_spare
    }

    /// The last planned record is in the log.
    pub fn logged(&mut self, hash: RecordHash) {
        self.head = hash;
    }

    /// Takes in the slots that `tick` drew. `cell` is asked for each by its index in the plan, with
    /// the name of its block if that is still needed, and must then give one.
    pub fn arrived<E>(
        &mut self,
        tick: u64,
        rng: &mut impl CryptoRng,
        mut cell: impl FnMut(usize, Option<BlockName>) -> Result<Option<C>, E>,
    ) -> Result<Arrivals<C>, E> {
        let shape = self.shape().clone();
        let (number, batch) = (shape.open_set(tick), shape.at(tick).batch() as usize);
        let first = (tick - shape.period(number).start()) as usize * batch;
        let (set, mut blocks) = (self.sets.resident_mut(number), Vec::with_capacity(batch));
        // If a new block has taken the slot meanwhile, the read is dropped.
        let awaited = |order| match set.slots[first + order] {
            Resident::Arriving(block) => Some((block, self.map.name(block))),
            _ => None,
        };
        for (order, awaited) in Vec::from_iter((0..batch).map(awaited))
            .into_iter()
            .enumerate()
        {
            let Some((block, name)) = awaited else {
                cell(order, None)?;
                continue;
            };
            let held = cell(order, Some(name))?.expect("a block has a cell");
            set.slots[first + order] = Resident::Held(block, held.clone());
            blocks.push((block, name.upload, held));
        }
        if tick == self.origin.0 {
            self.store_named_pieces(rng);
        }
        Ok(Arrivals {
            set: number,
            blocks,
        })
    }

    /// The cells that the piece of a planned `tick` and the next write area will need, if
    /// nothing changes, so that a disk can fetch them meanwhile. Always equally many.
    pub fn foresee(&self, tick: u64) -> Vec<Option<C>> {
        let (shape, sets) = (self.shape(), &self.sets.resident);
        let (batch, mut cells) = (shape.of_piece(tick).batch() as usize, Vec::new());
        if let Some((number, index)) = shape.piece_at(tick) {
            let set = &sets[(number - sets[0].number) as usize];
            let slots = set.leaving().skip(index * batch - set.position());
            cells.extend(slots.take(batch).map(|slot| slot.cell().cloned()));
        }
        let unlogged =
            [0, 1, 2].map(|kind| sets.iter().flat_map(move |set| set.unlogged[kind].iter()));
        let unlogged = unlogged.into_iter().flatten().map(|it| Some(it.2.clone()));
        let area = unlogged.chain(std::iter::repeat(None));
        cells.extend(area.take(shape.at(self.tick + 1).spec().write_area as usize));
        cells
    }

    /// The piece that leaves at `tick`. The first ticks of a new store have none.
    pub fn piece(&mut self, tick: u64, rng: &mut impl CryptoRng) -> Option<PieceCells<C>> {
        let shape = self.shape().of_piece(tick).clone();
        let ((number, index), batch) = (shape.piece_at(tick)?, shape.batch() as usize);
        let set = self.sets.resident_mut(number);
        assert_eq!(set.position(), index * batch, "pieces leave in order");
        let slot = |_| match self.sets.leave(number, &mut self.map, rng) {
            Resident::Free => (None, None),
            Resident::Held(block, cell) => (Some(self.map.name(block)), Some(cell)),
            Resident::Arriving(_) => unreachable!("a closed set has arrived"),
        };
        let (names, cells): (Vec<_>, _) = (0..batch).map(slot).unzip();
        let salt = self.piece_salt(tick, &names, rng);
        let piece = Arc::new(Piece::new(&self.header, tick, salt));
        self.ledger.add_piece(piece.clone());
        self.unnamed.push_back(NamedPiece { salt, names });
        Some(PieceCells { piece, cells })
    }

    /// Takes all orders but the writes, and gives the names of the blocks that they free.
    fn take_orders(&mut self, orders: &Orders<C>, rng: &mut impl CryptoRng) -> Vec<BlockName> {
        let (map, sets) = (&mut self.map, &mut self.sets);
        for &(block, ahead) in &orders.wants {
            if let Some(place) = map.place(block).filter(|&at| sets.is_committed(at)) {
                sets.stored_at(place)
                    .want(block, self.tick + u64::from(ahead));
            }
        }
        for &block in &orders.soon {
            if let Some(place) = map.place(block).filter(|&at| sets.is_committed(at)) {
                sets.stored_at(place).warm(place, map, rng);
            }
        }
        for block in orders.used.iter().map(|&upload| Block { upload, index: 0 }) {
            let Some(place) = map.place(block) else {
                continue;
            };
            map.upload_mut(block.upload).used = (self.tick as u32).max(1);
            if place.pile().is_some() {
                sets.stored_at(place).warm(place, map, rng);
            }
        }
        let free = |&upload| {
            let (block, place) = map.pop(upload);
            sets.release(place, map, rng);
            map.name(block)
        };
        orders.frees.iter().map(free).collect()
    }

    /// Gives the open set's free slots to new blocks, and tells how many got one.
    fn place(&mut self, mut writes: Vec<Write<C>>) -> usize {
        let has_area = self.shape().spec().write_area > 0;
        let open = self.sets.resident.back_mut().expect("a tick has drawn");
        writes.truncate(open.free_slots());
        let placed = writes.len();
        for write in writes {
            let (block, upload, index) = (write.block, write.id, write.block.index);
            if has_area {
                let unlogged = (block, BlockName { upload, index }, write.cell.clone());
                open.unlogged[write.rank as usize].push_back(unlogged);
            }
            let place = open.fill(block, write.cell).expect("they were counted");
            self.map.push(block.upload, upload, place);
            if write.is_used {
                self.map.upload_mut(block.upload).used = (self.tick as u32).max(1);
            }
        }
        placed
    }

    /// Only blocks with slots enter a write area, so a rebuilt set has room for them.
    fn fill_write_area(&mut self) -> Vec<(Block, BlockName, SetNumber, C)> {
        let (room, mut area) = (
            self.shape().at(self.tick).spec().write_area as usize,
            Vec::new(),
        );
        let mut dead_to_skip = self.shape().mail_limit();
        for kind in 0..3 {
            for set in &mut self.sets.resident {
                while area.len() < room
                    && dead_to_skip > 0
                    && let Some((block, name, cell)) = set.unlogged[kind].pop_front()
                {
                    match self.map.place(block).is_some() && self.map.name(block) == name {
                        true => area.push((block, name, set.number, cell)),
                        false => dead_to_skip -= 1,
                    }
                }
            }
        }
        area
    }

    fn assured(&self) -> usize {
        let shape = self.shape();
        let leading = self.sets.resident.iter().map(|set| set.unlogged[0].len());
        let ticks = shape.assured_ticks();
        let areas = shape.at(self.tick).spec().write_area as usize * ticks as usize;
        match areas.saturating_sub(leading.sum()) {
            0 => 0,
            room => room.min(self.sets.free_within(shape, self.tick, ticks)),
        }
    }

    /// Ends a recovery's reads: the slots of the pieces that the log has named are on the server.
    fn store_named_pieces(&mut self, rng: &mut impl CryptoRng) {
        let shape = self.shape().clone();
        let named = shape.named_at(self.origin.0).into_iter();
        let oldest = *shape.period(self.sets.resident[0].number).end();
        for uploaded in named.flat_map(|last| oldest..=last) {
            let (number, _) = shape.piece_at(uploaded).expect("its set is closed");
            (0..shape.of_set(number).batch())
                .for_each(|_| drop(self.sets.leave(number, &mut self.map, rng)));
        }
    }

    /// A recovery uploads pieces before it has won the log, so nobody may sweep them. With a salt
    /// derived from their contents, every start from one head rewrites the same objects with the
    /// same bytes instead of filling the bucket, and other contents never share a key.
    fn piece_salt(&self, tick: u64, names: &[Option<BlockName>], rng: &mut impl CryptoRng) -> Salt {
        let (origin, head) = self.origin;
        if tick > origin {
            return rng.random();
        }
        let contents = record::digest_names(&head, names);
        *self
            .header
            .key
            .derive(Purpose::RebuiltSalt, tick, &contents)
    }
}
