//! What Cloak needs from a storage server.
