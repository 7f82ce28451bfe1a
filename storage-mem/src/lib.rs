//! Cloak's in-memory stores: in the process, and over TCP.
