//! The checks of one log. Each allows what lateness, retries and restarts can explain, and no more.

mod budgets;
mod clock;
mod deletes;
mod objects;
mod order;
mod positions;
mod repeats;

pub(crate) use budgets::budgets;
pub(crate) use clock::clock;
pub(crate) use deletes::deletes;
pub(crate) use objects::{names, sizes, uploads};
pub(crate) use order::order;
pub(crate) use positions::{positions, shuffle};
pub(crate) use repeats::repeats;

use crate::{Check, Finding, Outcome, Source};

/// A count that is wrong. S3 does not promise to deliver every line, so there it proves nothing.
fn miscount(check: Check, source: Source, detail: String) -> Finding {
    match source {
        Source::Aws => check.ends(
            Outcome::Doubt,
            format!("{detail}; S3 may not have delivered every line"),
        ),
        Source::Node | Source::Minio => check.ends(Outcome::Leak, detail),
    }
}
