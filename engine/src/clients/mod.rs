//! The clients' side: their operations on the namespace, and the limits on how many are under way.

pub(crate) mod admission;
mod copies;
mod cursor;
mod multipart;
mod objects;
pub(crate) mod reader;
mod settings;
pub(crate) mod submit;
pub(crate) mod upload;
mod versions;
