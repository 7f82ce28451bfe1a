//! Cloak's protocol: shape, schedule, catalog, records, sealing and recovery.
//!
//! Nothing here does I/O, reads a clock or draws ambient randomness, so the gateway, the planner
//! and the simulation all run this same code. `schedule/` decides all that the storage server sees,
//! and `namespace/` all that clients do; [`Machine`] is the two on one thread, and [`Replay`]
//! rebuilds them from the log. The code has had no outside audit, and it assumes a trusted
//! host: it is not constant-time.

mod chunks;
mod format;
#[cfg(any(test, feature = "fuzzing"))]
pub mod fuzzing;
mod load;
mod lookup;
mod machine;
mod map;
mod meter;
mod namespace;
mod prefetch;
mod replay;
mod salvage;
mod schedule;

pub use format::address::Address;
pub use format::block_name::UploadId;
pub use format::budgets;
pub use format::damage::Damage;
pub use format::header::{Header, HeaderError};
pub use format::keys::{MasterKey, StoreId};
pub use format::piece::PieceDraft;
pub use format::record::{Mark, Record, RecordDraft, RecordHash, SealedRecord};
pub use format::shape::{Shape, ShapeError, ShapeSpec};
pub use format::version::Format;
pub use load::{Contents, Extent, Item, Load, LoadedPiece, Misfit, SpoolKey, Subject, Value};
pub use machine::{Batch, Machine, Recovered};
pub use namespace::error::{Error, Room};
pub use namespace::label::{OldVersions, ParseVersionError, VersionId, Versioning, set_tags};
pub use namespace::limits::{Limits, Reply, Submitted, Usage};
pub use namespace::multipart::Completion;
pub use namespace::name::Setting;
pub use namespace::object::{
    BucketInfo, Condition, ETag, ListQuery, Listing, Metadata, MultipartId, MultipartInfo,
    ObjectInfo, ParseIdError, PartInfo, Tags,
};
pub use namespace::queries::VersionListing;
pub use namespace::reads::{Opened, ReaderId};
pub use namespace::settings::SettingError;
pub use namespace::uploads::Finish;
pub use namespace::versions::Deleted;
pub use replay::Replay;
pub use salvage::{Finding, Salvage, StoredObject, Survey};
pub use schedule::ledger::{Draws, Due, Ledger, OpenedSlot, Reads};

/// What the engine needs beyond the public items. It may change in any release.
#[doc(hidden)]
pub mod internal {
    pub use crate::chunks::Chunks;
    pub use crate::format::backup_mark::BackupMark;
    pub use crate::format::block_name::BlockName;
    pub use crate::format::disk_layout::DiskLayout;
    pub use crate::format::keeping::{Hold, Keeping};
    pub use crate::format::local::{LocalKey, Note};
    pub use crate::format::stamp::Stamp;
    pub use crate::lookup::Lookup;
    #[cfg(feature = "metering")]
    pub use crate::meter::touched;
    pub use crate::namespace::Namespace;
    pub use crate::namespace::backlog::Progress;
    pub use crate::namespace::cell::Cell;
    pub use crate::namespace::expiry::{Candidate, Standing, Sweep};
    pub use crate::namespace::journaled::{Description, Journaled};
    pub use crate::namespace::pack::Packing;
    pub use crate::namespace::queries::OpenPage;
    pub use crate::namespace::reads::Whole;
    pub use crate::namespace::shares::Share;
    pub use crate::replay::Halves;
    pub use crate::schedule::drafts::{PieceCells, Plan};
    pub use crate::schedule::follower::{Ask, Follower, Heard};
    pub use crate::schedule::mail;
    pub use crate::schedule::pipeline::{Event, Order, Orders, Pipeline};
    pub use crate::schedule::rebuild::CatchUp;
    pub use crate::schedule::retention::Retention;
    pub use crate::schedule::tempo::{Moment, Tempo};
    pub use crate::schedule::tick::Schedule;
}

/// The highest number of a part, as on S3.
const MAX_PART_NUMBER: u16 = 10_000;
