//! Judges a storage server's request log for leaks.
