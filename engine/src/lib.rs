//! An oblivious, durable object store behind an async API.
