//! Many small operations in one step: one turn of the clients' lock, and one answer for all that wait.

use bytes::Bytes;
use cloak_protocol::internal::Whole;
use cloak_protocol::{Condition, ETag, Error, Finish, Metadata, Reply, Submitted, UploadId};

use crate::Engine;
use crate::cell::Cell;
use crate::clients::admission::{self, Answers, Group, Place};
use crate::shared::{self, Namespace};

/// One operation of [`Engine::submit`].
#[derive(Clone, Copy)]
pub enum Op<'a> {
    /// Reads the current version of this key.
    Get(&'a str),
    /// Stores a value under this key.
    Put(&'a str, &'a [u8], &'a Metadata, &'a Condition),
}

/// The tag of the value, and for a read its bytes.
pub type Outcome = Result<(ETag, Bytes), Error>;

/// What became of an [`Op`].
pub enum Fate {
    /// It has ended.
    Done(Outcome),
    /// Its outcome comes with those of all that wait.
    Waits,
    /// It needs more than one step, for its size or for the disk. Nothing has happened.
    Left,
}

/// An operation with all that can be done before the lock is taken.
enum Ready<'a> {
    Get(&'a str, Place),
    Put(&'a str, Place, UploadId, Option<Cell>, Finish<'a>),
    Settled(Fate),
}

/// What is known of an operation that waits.
#[derive(Clone, Copy)]
struct Awaited {
    index: usize,
    etag: ETag,
    size: u64,
}

impl Engine {
    /// Starts a few dozen operations on values of at most one block. It gives the fate of each, and
    /// a future of the outcomes of those that wait, by index. Dropping that cancels nothing.
    ///
    /// `has_room` is asked, with a read's index and size, whether to go on with it or to leave it.
    #[doc(hidden)]
    pub fn submit(
        &self,
        bucket: &str,
        ops: &[Op<'_>],
        has_room: &mut dyn FnMut(usize, u64) -> bool,
    ) -> (
        Vec<Fate>,
        impl Future<Output = Vec<(usize, Outcome)>> + Send + use<>,
    ) {
        let (shared, ready) = (&self.shared, self.prepare(ops));
        let (group, answers) = Group::new();
        let mut awaited = Vec::new();
        let is_all_left = (ready.iter()).all(|it| matches!(it, Ready::Settled(Fate::Left)));
        let start_all = |namespace: &mut Namespace, _| {
            // An early acknowledgement this late might miss the last record.
            let is_stopping = shared.stopping.is_cancelled();
            namespace.set_bulk(self.is_bulk);
            namespace.prefetch(bucket, ready.iter().filter_map(Ready::key));
            let start = |(index, ready)| {
                let ticket = |place| group.ticket(place, awaited.len());
                let (etag, size) = match ready {
                    Ready::Settled(fate) => return Ok(fate),
                    Ready::Put(..) if is_stopping => return Err(shared::stopping()),
                    Ready::Put(key, place, id, cell, finish) => {
                        let (md5, upload) = (finish.md5, (id, bucket, key));
                        let etag = ETag { md5, parts: 0 };
                        match namespace.write_whole(upload, cell, finish, ticket(place))? {
                            Submitted::Waiting => (etag, 0),
                            Submitted::Acknowledged => return Ok(done(etag, None, 0)),
                        }
                    }
                    Ready::Get(key, place) => {
                        let is_wanted = |size| has_room(index, size);
                        match namespace.read_whole((bucket, key), is_wanted, || ticket(place))? {
                            Whole::Awaited(etag, size) => (etag, size),
                            Whole::Found(etag, size, cell) => return Ok(done(etag, cell, size)),
                            Whole::Left => return Ok(Fate::Left),
                        }
                    }
                };
                awaited.push(Awaited { index, etag, size });
                Ok(Fate::Waits)
            };
            let fates = ready.into_iter().enumerate().map(start);
            Ok(Vec::from_iter(fates.map(|it| it.unwrap_or_else(failed))))
        };
        let fates = match is_all_left {
            true => Ok(ops.iter().map(|_| Fate::Left).collect()),
            false => shared.query(start_all),
        };
        let fates =
            fates.unwrap_or_else(|error| vec![error; ops.len()].into_iter().map(failed).collect());
        (fates, async move {
            outcomes(awaited, answers.await.unwrap_or_default())
        })
    }

    fn prepare<'a>(&self, ops: &[Op<'a>]) -> Vec<Ready<'a>> {
        let (shared, now) = (&self.shared, self.shared.clock.wall());
        let block_size = shared.header.shape().spec().block_size as usize;
        let ids = shared.clock.fresh_ids();
        let prepare = |op: &Op<'a>| {
            let is_left = match op {
                Op::Get(_) => shared.depot.is_some(),
                Op::Put(_, value, ..) => shared.journal.is_some() || value.len() > block_size,
            };
            if is_left {
                return Ready::Settled(Fate::Left);
            }
            match (*op, shared.bulk_place()) {
                (_, None) => Ready::Settled(failed(Error::Busy)),
                (Op::Get(key), Some(place)) => Ready::Get(key, place),
                (Op::Put(key, value, metadata, condition), Some(place)) => {
                    // A copy, or the block would keep its whole request alive.
                    let (id, last) = (ids(), Bytes::copy_from_slice(value));
                    let cell = (!last.is_empty()).then(|| shared.cell(id.block(0), last.clone()));
                    let finish = Finish {
                        md5: [0; 16],
                        last,
                        now,
                        metadata,
                        condition: condition.clone(),
                    };
                    Ready::Put(key, place, id, cell, finish)
                }
            }
        };
        let mut ready = Vec::from_iter(ops.iter().map(prepare));
        fill_md5s(ready.iter_mut().filter_map(|ready| match ready {
            Ready::Put(.., finish) => Some(finish),
            _ => None,
        }));
        ready
    }
}

/// One MD5 is a chain of dependent steps, but a vector instruction takes a step of many.
fn fill_md5s<'a, 'b: 'a>(finishes: impl Iterator<Item = &'a mut Finish<'b>>) {
    let (values, places): (Vec<_>, Vec<_>) = finishes.map(|it| (&it.last[..], &mut it.md5)).unzip();
    let mut md5s = vec![[0; 16]; values.len()];
    md5_many::md5_many(&values, &mut md5s);
    for (place, md5) in places.into_iter().zip(md5s) {
        *place = md5;
    }
}

impl Ready<'_> {
    fn key(&self) -> Option<&str> {
        match self {
            Self::Get(key, _) | Self::Put(key, ..) => Some(key),
            Self::Settled(_) => None,
        }
    }
}

fn failed(error: Error) -> Fate {
    Fate::Done(Err(error))
}

fn done(etag: ETag, block: Option<Cell>, size: u64) -> Fate {
    Fate::Done(Ok((
        etag,
        block.map_or_else(Bytes::new, |it| value(it, size)),
    )))
}

/// The first `size` bytes of a block. A reply is charged for those, so it must not pin many more.
fn value(block: Cell, size: u64) -> Bytes {
    let is_part = matches!(block, Cell::Part(_));
    let mut bytes = block
        .into_bytes()
        .expect("without a disk every block is in memory");
    match is_part || 2 * size < bytes.len() as u64 {
        true => Bytes::copy_from_slice(&bytes[..size as usize]),
        false => {
            bytes.truncate(size as usize);
            bytes
        }
    }
}

fn outcomes(awaited: Vec<Awaited>, answers: Answers) -> Vec<(usize, Outcome)> {
    let mut replies = Vec::from_iter(awaited.iter().map(|_| None));
    for (order, answer, _) in answers {
        replies[order] = Some(answer);
    }
    let outcome = |(Awaited { index, etag, size }, reply): (_, Option<_>)| {
        let reply = reply.unwrap_or_else(|| Err(admission::stopped()));
        let bytes = reply.and_then(|reply| match reply {
            Reply::Block(block) => Ok(value(block, size)),
            Reply::Logged(verdict) => verdict.map(|()| Bytes::new()),
            Reply::Resume => unreachable!("an upload of one block never pauses"),
        });
        (index, bytes.map(|bytes| (etag, bytes)))
    };
    awaited.into_iter().zip(replies).map(outcome).collect()
}

#[cfg(test)]
mod tests {
    use md5::{Digest, Md5};
    use rand::{RngExt, SeedableRng};
    use rand_chacha::ChaCha8Rng;

    use super::*;

    #[test]
    fn values_hashed_together_have_the_tags_that_they_have_alone() {
        let (mut rng, metadata) = (ChaCha8Rng::seed_from_u64(0), Metadata::new());
        for (count, spread) in (0..=64).flat_map(|count| [1, 70, 1500].map(|it| (count, it))) {
            let least = rng.random_range(0..200);
            let finish = |_| {
                let mut value = vec![0; least + rng.random_range(0..spread)];
                rng.fill(&mut value[..]);
                Finish {
                    last: value.into(),
                    md5: [0; 16],
                    now: std::time::UNIX_EPOCH,
                    metadata: &metadata,
                    condition: Condition::default(),
                }
            };
            let mut finishes = Vec::from_iter((0..count).map(finish));
            fill_md5s(finishes.iter_mut());
            for Finish { last, md5, .. } in finishes {
                assert_eq!(md5, *Md5::digest(&last), "{} of {count}", last.len());
            }
        }
    }
}
