//! An oblivious, durable object store behind an async API.
//!
//! [`init`] creates a store and [`Engine::start`] opens it. The engine then drives the protocol
//! against a [`Store`](cloak_storage::Store) by the clock, on threads of its own, whether or not
//! anyone calls it. The storage server sees the same requests at the same times under any load.

mod board;
mod cell;
mod clients;
mod clock;
mod depot;
mod disk;
mod drain;
mod driver;
mod engine;
mod growth;
mod health;
mod history;
mod holds;
mod journal;
mod keeping;
mod latest;
#[doc(hidden)]
pub mod lifecycle;
mod link;
mod metronome;
mod mirror_answers;
mod mirror_talk;
pub mod offline;
mod open;
mod options;
mod settings;
mod shared;
#[cfg(test)]
mod simulation;
mod stand_in;
mod stats;
mod stored_header;
mod term;
mod upload_ids;
mod vitals;
mod witness;

pub use clients::reader::{Object, ObjectReader};
#[doc(hidden)]
pub use clients::submit::{Fate, Op, Outcome};
pub use clients::upload::Upload;
pub use cloak_pace::Pace;
pub use cloak_protocol::{
    BucketInfo, Condition, Deleted, ETag, Error, Format, HeaderError, ListQuery, Listing,
    MasterKey, Metadata, MultipartId, MultipartInfo, ObjectInfo, OldVersions, ParseVersionError,
    PartInfo, Room, Setting, SettingError, Shape, ShapeError, ShapeSpec, Tags, VersionId,
    VersionListing, Versioning, budgets, set_tags,
};
pub use depot::{DiskOptions, DiskVitals};
pub use engine::{BoostError, Engine};
pub use growth::GrowError;
pub use health::Health;
pub use holds::{Errand, Held, HoldError};
#[doc(hidden)]
pub use journal::KeptJournal;
pub use open::{OpenError, init};
pub use options::Options;
pub use settings::{Ack, Settings, Witness};
pub use stats::Stats;
pub use vitals::Vitals;
