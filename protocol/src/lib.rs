//! Cloak's protocol: shape, schedule, catalog, records, sealing and recovery.
//!
//! Nothing here does I/O, reads a clock or draws ambient randomness, so the gateway, the planner
//! and the simulation all run this same code. [`Machine`] is the state of a serving gateway, and
//! [`Replay`] rebuilds it from the log. The code has had no outside audit, and it assumes a trusted
//! host: it is not constant-time.

mod address;
mod blocks;
pub mod budgets;
mod catalog;
mod cipher;
mod codec;
mod damage;
mod entries;
mod entry;
mod error;
#[cfg(any(test, feature = "fuzzing"))]
pub mod fuzzing;
mod guards;
mod header;
mod keys;
mod ledger;
mod load;
mod machine;
mod name;
mod object;
mod piece;
mod prefetch;
mod rebuild;
mod record;
mod replay;
mod resident_set;
mod salvage;
mod sets;
mod shape;
mod stored_set;
mod timetable;

pub use address::Address;
pub use blocks::UploadId;
pub use damage::Damage;
pub use error::{Error, Room};
pub use header::{Header, HeaderError};
pub use keys::{MasterKey, StoreId};
pub use ledger::{Draws, Due, Ledger, OpenedSlot, Reads};
pub use load::{Contents, Extent, Item, Load, LoadedPiece, Misfit, SpoolKey, Subject, Value};
pub use machine::{
    Batch, Completion, Finish, Limits, Machine, Opened, ReaderId, Reply, Submitted, Usage,
};
pub use object::{
    BucketInfo, Condition, ETag, ListQuery, Listing, Metadata, MultipartId, MultipartInfo,
    ObjectInfo, ParseIdError, PartInfo, Tags,
};
pub use piece::PieceDraft;
pub use rebuild::Recovered;
pub use record::{Mark, Record, RecordDraft, RecordHash, SealedRecord};
pub use replay::Replay;
pub use salvage::{Finding, Salvage, StoredObject, Survey};
pub use shape::{Shape, ShapeError, ShapeSpec};

/// The first byte of the header, of each record and of each slot.
const FORMAT_VERSION: u8 = 1;
/// The highest number of a part, as on S3.
const MAX_PART_NUMBER: u16 = 10_000;
